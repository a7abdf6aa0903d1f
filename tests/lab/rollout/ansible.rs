//! The playbooks.

use std::collections::BTreeSet;

use harness::{Output, Shopper, Site, assert_has, eventually, http};

use super::{LONG, play, probe, release, running, spawn_playbook, start_play, version};
use crate::{attempt, load, on, site};

#[track_caller]
fn assert_unchanged(output: Output) {
    let stdout = output.ok();
    assert_eq!(stdout.matches("changed=0").count(), 3, "{stdout}");
}

#[test]
fn no_request_fails_or_crosses_releases_in_the_life_of_an_app() {
    let site = probe();
    let first = play(&site, "deploy", "-vv --diff").ok();
    assert!(!first.contains("hunter2") && !first.contains("PRIVATE KEY"));
    assert_eq!(on("h3", "ls /opt/weaver/probe/pki"), "back.key\nback.pem\nca.pem");
    let load = load("h1:80", "/relay?sleep=20");
    site.settle();
    assert_unchanged(play(&site, "deploy", ""));

    release(&site, "./probe-v2", "");
    play(&site, "deploy", "").ok();
    assert_eq!(version(), "two");
    site.settle();

    for (settings, cause) in [
        ("start = 'fail'", "`Back` failed to start: told to fail"),
        ("sicken_after_ms = 8000", "told to be sick"),
    ] {
        release(&site, "./probe", settings);
        site.write("weaver.toml", &site.read("weaver.toml").replace("'2s'", "'1m'"));
        let broken = play(&site, "deploy", "");
        assert_eq!(broken.code, Some(2));
        assert_has(&broken.stdout, &["Its last log lines", cause]);
        assert_eq!((version(), running("h2")), ("two".to_owned(), "back middle".to_owned()));
    }

    release(&site, "./probe", "code = 'third'");
    start_play(&site, "deploy", "").wait_within(LONG, "Step: watch");
    play(&site, "deploy", "").ok();
    assert_eq!((version(), running("h1")), ("one".to_owned(), "front".to_owned()));
    play(&site, "rollback", "").ok();
    assert_eq!(version(), "two");
    let timers = on("h2", "cat /var/lib/weaver/probe/journal");
    assert!(
        timers
            .lines()
            .enumerate()
            .all(|(n, line)| line.starts_with(["timer on", "timer off"][n % 2])),
        "{timers}"
    );

    site.write("topology.toml", &site.read("topology.toml").replace("h2:9001", "h1:9001"));
    assert_has(&play(&site, "deploy", "").stdout, &["`Middle` leaves h2", "set weaver_yes=true"]);
    play(&site, "deploy", "-e weaver_yes=true").ok();
    assert_eq!(["h1", "h2"].map(running), ["front middle", "back"]);
    assert_eq!(
        on("h2", "ls /opt/weaver/probe/pki | wc -l; ls /opt/weaver/probe/releases | wc -l"),
        // The keys of `middle` stay for as long as a rollback can bring it back.
        "5\n3"
    );

    let reboot = |host: &str| {
        on(
            host,
            "touch /run/before; systemd-run --on-active=0.1 --timer-property=AccuracySec=1ms systemctl reboot",
        );
        eventually("it has booted", || attempt(host, "test ! -e /run/before").code == Some(0));
        site.settle();
    };
    reboot("h3");
    let (answers, mut ids) = (load.finish(), BTreeSet::new());
    for answer in answers.iter().map(http::Response::json) {
        assert!(
            (1..3).all(|hop| answer[hop]["id"] == answer[0]["id"]
                && answer[hop]["version"] == answer[0]["version"]),
            "{answer}"
        );
        ids.insert(answer[0]["id"].to_string());
    }
    println!(
        "{} requests were answered by {} releases: 0 failed, 0 mixed",
        answers.len(),
        ids.len()
    );
    assert!(ids.len() >= 4);
    reboot("h1");
    assert_eq!(version(), "one");

    play(&site, "remove", "-e weaver_yes=true").ok();
    for host in ["h1", "h2", "h3"] {
        assert_eq!(
            on(
                host,
                "find /etc/systemd /opt -mindepth 2 -name '*weaver*' -o -name probe; systemctl list-units --no-legend 'weaver*.service' 'weaver*.socket' || true"
            ),
            ""
        );
    }
    assert_has(&on("h2", "cat /var/lib/weaver/probe/journal"), &["timer off"]);
}

#[test]
fn a_rolling_upgrade_goes_one_host_at_a_time_and_stops_at_a_failure() {
    let site = probe();
    play(&site, "deploy", "-e weaver_strategy=rolling").ok();
    let load = load("h1:80", "/relay?sleep=20");
    release(&site, "./probe-v2", "");
    play(&site, "deploy", "-e weaver_strategy=rolling").ok();
    assert_eq!(version(), "two");

    let pid = || on("h3", "systemctl show --value -p MainPID weaver-probe.back.a");
    let before = pid();
    release(&site, "./probe", "start = 'fail'");
    assert_has(
        &play(&site, "deploy", "-e weaver_strategy=rolling").stdout,
        &["h2: node `back` failed to start"],
    );
    assert_eq!((pid(), version()), (before, "two".to_owned()));
    load.finish();
}

#[test]
fn hosts_that_the_released_role_set_up_are_upgraded_and_rolled_back_with_no_failed_request() {
    let site = probe();
    for name in ["weaver", "probe"] {
        let mut strip = site.program("strip");
        strip.arg(harness::released("bin").join(name)).args(["-o", &format!("released-{name}")]);
        Output::of(&mut strip).ok();
    }
    release(&site, "./released-probe", "");
    let playbook = harness::released("tree/ansible/deploy.yml");
    let first = spawn_playbook(
        &site,
        "ansible-playbook".as_ref(),
        &playbook,
        "-e weaver_cli=released-weaver",
    );
    first.wait_up_to(LONG).ok();
    let id = || http::get("h1:80", "/relay").unwrap().json()[2]["id"].to_string();
    let (released_id, load) = (id(), load("h1:80", "/relay?sleep=20"));
    http::get("h1:80", "/work?token=early").unwrap();
    let state = || {
        on("h2", "cat /var/lib/weaver/probe/journal")
            + &on("h3", "cat /var/lib/weaver/probe/journal || true")
    };

    // These hosts have no record of their topology, and still refuse another.
    site.write(
        "staging.toml",
        &site.read("topology.toml").replace("v1", "s1").replace(":80", ":81"),
    );
    super::weaver_on(&site, "staging.toml", "deploy --yes")
        .ends(1, &["h1 belongs to `probe`", "`environment`", "--adopt"]);

    release(&site, "./probe-v2", "start = 'fail'");
    super::weaver(&site, "deploy").ends(1, &["told to fail", "the hosts went back"]);
    assert_eq!(id(), released_id);

    release(&site, "./probe-v2", "");
    play(&site, "deploy", "").ok();
    assert_eq!(version(), "two");
    assert_has(&state(), &["ended early"]);
    site.settle();

    play(&site, "rollback", "").ok();
    assert_eq!((version(), id()), ("one".to_owned(), released_id));
    assert_eq!(["h1", "h2", "h3"].map(running), ["front", "back middle", "back"]);
    site.settle();
    load.finish();
}

/// Has a binary ask for a loader that only the hosts have, so that it cannot run on the controller.
fn estrange(site: &Site, name: &str) {
    let mut bytes = std::fs::read(site.path(name)).unwrap();
    let loader = bytes.windows(9).position(|window| window == b"/ld-linux").unwrap();
    bytes[loader + 1] = b'L';
    std::fs::write(site.path(name), bytes).unwrap();
}

#[test]
fn orders_survive_an_upgrade_and_a_rollback_from_a_foreign_controller_without_root() {
    let site = site(&["weaver", "shop", "hello"]);
    for host in ["h1", "h2", "h3"] {
        on(
            host,
            "useradd -m -p '*' deploy; cp -r .ssh ~deploy; chown -R deploy ~deploy; echo 'deploy ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/deploy",
        );
    }
    let args =
        format!("-u deploy -e weaver_controller_cli={}", harness::binary("weaver").display());
    ["weaver", "shop"].iter().for_each(|name| estrange(&site, name));
    let release = |cents: u32| {
        site.config(
            "weaver.toml",
            "./shop".as_ref(),
            &format!("rollout = '1s'\n[Shipping]\ncents = {cents}"),
        )
    };
    release(100);
    let topology =
        std::fs::read_to_string(harness::root().join("examples/shop/three-hosts.toml")).unwrap();
    site.write("topology.toml", &topology.replace("h3:9002", "h4:9002"));
    assert_has(
        &play(&site, "deploy", &args).stdout,
        &["node `orders` runs on h4, which matches no host"],
    );
    site.write("topology.toml", &topology);
    let planned = play(&site, "deploy", &format!("{args} --check")).ok();
    assert_has(&planned, &["a real run would take these steps", "changed=1"]);
    assert_eq!((on("h1", "ls /opt"), site.path("pki").exists()), (String::new(), false));

    let unfit = play(&site, "deploy", &args);
    assert_has(&unfit.stdout, &["h1: `weaver` does not run there", "failed=1"]);
    for host in ["h1", "h2", "h3"] {
        assert_eq!(running(host), "");
        on(
            host,
            "for loader in /lib*/ld-linux*; do ln -s $loader $(echo $loader | sed s,/ld-,/Ld-,) || true; done",
        );
    }
    play(&site, "deploy", &args).ok();
    let (shopper, load) = (Shopper::new("h1:80", 1), load("h1:80", "/product/mug"));
    let mut orders = vec![shopper.buy()];
    release(200);
    play(&site, "deploy", &args).ok();
    orders.push(shopper.buy());

    // A second app comes to one of the hosts.
    site.config("hello.toml", "./hello".as_ref(), "rollout = '1s'");
    site.write("other/hello.toml", "nodes.all = { address = 'h1:9500', components = ['Main', 'Reverser'], listeners.hello = ':81' }");
    play(
        &site,
        "deploy",
        &format!("{args} -e weaver_config=hello.toml -e weaver_topology=other/hello.toml"),
    )
    .ok();

    play(&site, "rollback", &args).ok();
    orders.push(shopper.buy());
    for (order, total) in orders.iter().zip(["EUR 29.00", "EUR 30.00", "EUR 29.00"]) {
        assert_has(&shopper.get(order).body, &["on its way", total]);
    }
    assert_eq!(http::get("h1:81", "/hello?name=ab").unwrap().body, "Hello, ba!\n");
    load.finish();
}

#[test]
fn the_oldest_ansible_deploys_rolls_back_and_removes() {
    let site = probe();
    let oldest = std::path::PathBuf::from(std::env::var_os("LAB_OLDEST_ANSIBLE").unwrap());
    let declared =
        std::fs::read_to_string(harness::root().join("ansible/roles/weaver/meta/main.yml"))
            .unwrap();
    assert_has(&declared, &["min_ansible_version: \"2.16\""]);
    assert_has(&Output::of(site.program(&oldest).arg("--version")).ok(), &["[core 2.16."]);
    let play = |name: &str, args: &str| {
        spawn_playbook(&site, &oldest, &super::playbook(name), args).wait_up_to(LONG).ok()
    };
    // No text of the user's is taken for a template.
    site.write("topology.toml", &site.read("topology.toml").replace("\"v1\"", "\"{{ 1 }} 'v\""));
    play("deploy", "");
    let first = super::live_release(&site);
    release(&site, "./probe-v2", "");
    super::weaver(&site, "deploy").ok();
    play("rollback", &format!("-e weaver_release={first}"));
    assert_eq!(version(), "one");

    let mut without_pwd = site.program("ansible-playbook");
    without_pwd
        .arg(super::playbook("remove"))
        .args(["-e", "weaver_config=weaver.toml weaver_cli=weaver"]);
    assert_has(&Output::of(without_pwd.env_remove("PWD")).stdout, &["PWD is not set"]);
    play("remove", "-e weaver_topology= -e weaver_yes=true");
    // The record of whose the state is stays with the state.
    assert_eq!(on("h2", "ls /opt/weaver"), "probe.owner");
}
