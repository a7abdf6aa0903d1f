//! Hosts that are lost and come back, and what a host is trusted with.

use std::time::{Duration, Instant};

use harness::{assert_has, eventually};

use super::{
    LONG, assert_smooth, deployed, play, probe, release, running, start, start_play, version,
    watch_for, weaver,
};
use crate::{inside, load, on, partition};

#[test]
fn a_link_that_is_cut_during_the_watch_ends_the_run_with_the_old_release_live() {
    let site = deployed();
    let load = load("h1:80", "/relay");
    release(&site, "./probe-v2", "");
    watch_for(&site, "10m");
    for by_ansible in [false, true] {
        let run = if by_ansible { start_play(&site, "deploy", "") } else { start(&site, "deploy") };
        run.wait_within(LONG, ": watch");
        eventually("the new release answers", || version() == "two");
        partition("h3", true);
        let cut = Instant::now();
        let output = run.wait();
        println!("it ended after {:?}", cut.elapsed());
        assert!(cut.elapsed() < Duration::from_secs(30) && output.code != Some(0));
        assert_has(
            &(output.stdout + &output.stderr),
            &["h3: it can no longer be reached", "the hosts went back"],
        );
        assert_eq!(version(), "one");
        partition("h3", false);
    }
    weaver(&site, "rollback").ok();
    assert_eq!(["h1", "h2", "h3"].map(running), ["front", "back middle", "back"]);
    site.settle();
    load.finish();
}

#[test]
fn a_host_that_is_down_is_left_out_and_stops_its_singleton_when_it_returns() {
    let site = deployed();
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy").ok();
    let load = load("h1:80", "/work");
    partition("h3", true);
    weaver(&site, "rollback").ends(1, &["h3 cannot be used", "--without h3"]);
    weaver(&site, "rollback --without h3,h9").ends(78, &["no host `h9`"]);
    weaver(&site, "rollback --without h3 --without h2")
        .ends(1, &["no host would run `Back`, `Middle`, `Timer`"]);
    weaver(&site, "rollback --without h1,h3").ends(1, &["no host would run `Main`"]);
    play(&site, "rollback", "--limit h1,h2 -e weaver_without=h3").ok();
    assert_eq!(version(), "one");
    partition("h3", false);
    release(&site, "./probe", "");
    weaver(&site, "deploy").ok();
    site.settle();

    // The singleton moves away from its host while that is lost.
    partition("h2", true);
    site.write(
        "topology.toml",
        &site.read("topology.toml").replace("h2:9001", "h1:9001").replace("\"h2:9002\", ", ""),
    );
    let orphaned = "h2 is no part of this run, so node `middle` stays there";
    weaver(&site, "deploy --without h2")
        .ends(1, &["h2 is retired", "`Middle` leaves h2, and its state stays"]);
    weaver(&site, "deploy --without h2 --yes").ends(0, &[orphaned]);
    let timer = |host| inside(host, "tail -1 /var/lib/weaver/probe/journal");
    eventually("both run", || ["h1", "h2"].iter().all(|host| timer(host).starts_with("timer on")));
    partition("h2", false);
    eventually("the old one has stopped", || timer("h2").starts_with("timer off"));
    eventually("status tells", || site.weaver("status topology.toml").code == Some(1));
    assert_has(
        &site.weaver("status topology.toml").stdout,
        &["node `middle` on h2 still runs v1-", "has been replaced"],
    );

    weaver(&site, "deploy").ok();
    assert_eq!((running("h2"), timer("h1").starts_with("timer on")), (String::new(), true));
    site.settle();
    assert_smooth(load);
}

#[test]
fn a_topology_for_one_machine_is_told_to_name_its_hosts() {
    let site = probe();
    let components = "components = ['Main', 'Middle', 'Back', 'Timer']";
    let topology =
        format!("[nodes.all]\naddress = 'localhost:9000'\n{components}\nlisteners.web = ':80'");
    site.write("topology.toml", &topology);
    let error = weaver(&site, "deploy").ends(1, &["localhost cannot be used", "only host"]);
    assert!(!error.contains("--without"), "{error}");
}

#[test]
fn a_host_gets_only_what_it_needs_and_keeps_apps_off_each_others_ports() {
    let site = probe();
    // The probe's `main` notes who runs it.
    site.write("weaver.toml", &site.read("weaver.toml").replace("'timer'", "'timer', 'whoami'"));
    on("h1", "useradd -m -p '*' deploy; cp -r .ssh ~deploy; chown -R deploy ~deploy");
    site.write(
        "topology.toml",
        &site.read("topology.toml").replace("admin =", "hosts = ['deploy@h1']\nadmin ="),
    );
    weaver(&site, "deploy").ends(
        1,
        &[
            "deploy@h1: sudo: a password is required",
            "let deploy use sudo with no password\nNothing",
        ],
    );
    on(
        "h1",
        "echo 'deploy ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/deploy; install -m 666 /dev/null /dev/shm/users",
    );
    weaver(&site, "deploy --ready-timeout 300").ok();
    let users = on("h1", "cat /dev/shm/users");
    assert!(!users.is_empty() && users.lines().all(|user| user != "0"), "{users}");
    let secrets = |host| on(host, "grep -rlx hunter2 /opt/weaver /tmp | wc -l");
    assert_eq!(["h1", "h2", "h3"].map(secrets), ["0", "1", "1"]);
    assert_eq!(
        on("h1", "systemctl show --value -p TimeoutStartUSec weaver-probe.front.a"),
        "5min 30s"
    );

    // The log lines of a start that fails are its own.
    release(&site, "./probe", "start = 'panic'");
    weaver(&site, "deploy").ends(1, &["told to panic"]);
    release(&site, "./probe", "start = 'fail'");
    assert!(!weaver(&site, "deploy").ends(1, &["told to fail"]).contains("told to panic"));

    release(&site, "./probe", "");
    site.write("topology.toml", &site.read("topology.toml").replace("h2:9001", "h3:9001"));
    weaver(&site, "deploy --dry-run")
        .ends(0, &["`Middle` leaves h2, and its state stays behind there"]);
    assert_eq!(running("h2"), "back middle");

    site.config("weaver.toml", "./probe".as_ref(), "name = 'other'");
    let other = "nodes.all = { address = 'h3:10002', components = ['Main', 'Middle', 'Back'], listeners.web = ':81' }";
    site.write("topology.toml", other);
    weaver(&site, "deploy")
        .ends(1, &["port 10002, which the app `probe` needs for node `back` in slot b"]);
    assert_has(&weaver(&site, "remove --yes").ok(), &["other has been removed"]);
    assert_eq!(on("h3", "ls /opt/weaver"), "probe\nprobe.owner");
}
