//! Several deployments of one app, and a deployment that changes its name.

use harness::{Site, assert_has, http};

use super::{
    assert_smooth, deployed, edit, play, probe, release, running, version, weaver, weaver_on,
};
use crate::{copy, load, on};

/// All on one host, with ports of its own.
fn write_staging(site: &Site, before: &str, host: &str) {
    let node = format!(
        "address = '{host}:7000', components = ['Main', 'Middle', 'Back', 'Timer'], listeners.web = ':81'"
    );
    site.write("staging.toml", &format!("{before}\nid = 's1'\nnodes.front = {{ {node} }}"));
}

fn processes() -> [String; 3] {
    ["h1", "h2", "h3"]
        .map(|host| on(host, "systemctl show -p Id,MainPID 'weaver-probe.*.service' | sort"))
}

#[test]
fn staging_never_touches_production() {
    let site = deployed();
    let (load, before) = (load("h1:80", "/relay"), processes());
    write_staging(&site, "", "h2");
    for command in ["deploy --yes", "rollback --yes", "remove --yes"] {
        weaver_on(&site, "staging.toml", command)
            .ends(1, &["h2 belongs to `probe` from topology.toml", "`environment`", "--adopt"]);
    }

    write_staging(&site, "environment = 'staging'", "h2");
    play(&site, "deploy", "-e weaver_topology=staging.toml").ok();
    assert_eq!(http::get("h2:81", "/work?token=staged").unwrap().status, 200);
    site.weaver("status staging.toml --wait 50s").ok();
    assert_has(&on("h2", "cat /var/lib/weaver/probe-staging/journal"), &["timer on", "staged"]);
    assert!(!on("h2", "cat /var/lib/weaver/probe/journal").contains("staged"));
    assert_ne!(
        on("h2", "cat /opt/weaver/probe-staging/pki/front.key"),
        site.read("pki/front.key").trim()
    );
    weaver_on(&site, "staging.toml", "remove --yes").ends(0, &["removed on h2, all but its state"]);
    assert_eq!(processes(), before);
    assert_smooth(load);

    // h3 goes to a staging with no environment, and comes back. One inventory has all the hosts.
    edit(&site, "topology.toml", ", \"h3:9002\"", "");
    on("h3", "rm -f /var/lib/weaver/probe/journal");
    weaver(&site, "deploy --yes").ends(0, &["h3 is retired"]);
    let before = processes();
    write_staging(&site, "", "h3");
    play(&site, "deploy", "-e weaver_topology=staging.toml").ok();
    assert_eq!((running("h3"), &processes()[..2]), ("front".to_owned(), &before[..2]));
    assert_ne!(on("h3", "cat /opt/weaver/probe/pki*/front.key"), site.read("pki/front.key").trim());
    let staging = processes()[2].clone();
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy").ok();
    assert_has(
        &play(&site, "remove", "-e weaver_topology= -e weaver_yes=true").stdout,
        &["name the topology"],
    );
    assert_eq!(processes()[2], staging);
    weaver_on(&site, "staging.toml", "remove --yes").ok();
    assert_eq!(["h1", "h2", "h3"].map(running), ["front", "back middle", ""]);
    edit(&site, "topology.toml", "\"h2:9002\"", "\"h2:9002\", \"h3:9002\"");
    weaver(&site, "deploy")
        .ends(1, &["h3 belongs to `probe` from staging.toml", "/var/lib/weaver"]);
    on("h3", "rm -r /var/lib/private/weaver/probe/*");
    weaver(&site, "deploy").ok();
    assert_eq!((running("h3"), version()), ("back".to_owned(), "two".to_owned()));
}

#[test]
fn a_site_goes_from_rendered_units_to_deploys_and_on_to_another_file_and_an_environment() {
    let site = probe();
    let front = "address = 'h1:9000'\ncomponents = ['Main', 'Middle']\nlisteners.web = ':80'";
    let back = "address = 'h2:9001'\ncomponents = ['Back', 'Timer']";
    site.write("topology.toml", &format!("[nodes.all]\n{front}\n[nodes.back]\n{back}"));
    // Some requests are then under way, and have yet to make their calls, when these nodes stop.
    release(&site, "./probe", "[Main]\nsleep = 200");
    site.weaver("certs topology.toml").ok();
    for host in ["h2", "h1"] {
        copy(&site, ".", host, "/srv/site");
        on(host, &format!("chmod 700 /srv/site; cd /srv/site
            ./weaver render systemd weaver.toml topology.toml --host {host} --out /etc/systemd/system
            systemctl daemon-reload; systemctl enable --now weaver-probe.target"));
    }
    http::get("h1:80", "/work?token=early").unwrap();
    let load = load("h1:80", "/relay");
    let units =
        || on("h1", "cat /etc/systemd/system/weaver-*; systemctl show -p MainPID weaver-probe.all");
    let before = units();

    for args in ["deploy --dry-run", "deploy --yes"] {
        weaver(&site, args).ends(1, &["weaver-probe.all.service", "--adopt"]);
    }
    site.write(
        "moved.toml",
        &site
            .read("topology.toml")
            .replace("'Middle'", "'Middle', 'Timer'")
            .replace("'Back', 'Timer'", "'Back'"),
    );
    weaver_on(&site, "moved.toml", "deploy --adopt --dry-run").ends(0, &["`Timer` leaves h2"]);
    weaver(&site, "remove --yes").ok();
    release(&site, "./probe-v2", "start = 'fail'");
    weaver(&site, "deploy --adopt").ends(1, &["told to fail", "the rendered units go on serving"]);
    assert_eq!(units(), before);
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy --adopt").ok();
    assert_eq!(
        on("h1", "cd /etc/systemd/system; ls weaver-probe.all*"),
        "weaver-probe.all.b.service"
    );

    std::fs::rename(site.path("topology.toml"), site.path("live.toml")).unwrap();
    weaver_on(&site, "live.toml", "deploy").ends(1, &["If the file was only renamed"]);
    weaver_on(&site, "live.toml", "deploy --adopt").ok();
    assert_has(&weaver_on(&site, "live.toml", "deploy").ok(), &["nothing to do"]);
    assert!(!site.path("pki/live.toml").exists());

    std::fs::rename(site.path("live.toml"), site.path("production.toml")).unwrap();
    edit(&site, "production.toml", "[nodes.all]", "environment = 'production'\n[nodes.all]");
    weaver_on(&site, "production.toml", "deploy")
        .ends(1, &["has been given an `environment`", "--adopt"]);
    weaver_on(&site, "production.toml", "deploy --adopt").ok();
    release(&site, "./probe", "");
    weaver_on(&site, "production.toml", "deploy").ok();
    weaver_on(&site, "production.toml", "rollback").ok();
    site.weaver("status production.toml --wait 50s").ok();
    http::get("h1:80", "/work?token=late").unwrap();
    assert_has(&on("h2", "cat /var/lib/weaver/*/journal"), &["ended early", "ended late"]);
    assert_eq!((version(), on("h2", "ls /var/lib/weaver")), ("two".to_owned(), "probe".to_owned()));
    assert_smooth(load);

    weaver_on(&site, "production.toml", "remove --yes").ok();
    edit(&site, "weaver.toml", "name = 'probe'", "name = 'other'");
    weaver_on(&site, "production.toml", "deploy")
        .ends(0, &["does not use what it has in /var/lib/weaver/probe"]);
    site.weaver("status production.toml --wait 50s").ok();
}
