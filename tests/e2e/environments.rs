//! Several deployments of one app, with no rollouts. The lab has those with rollouts.

use harness::{Process, Site, assert_has, http};

use crate::{ONE, probe};

fn with_staging(config: &str, before: &str) -> Site {
    let topology = ONE.replace("\"Back\"", "'Back', 'Timer'");
    let site = probe(&format!("args = ['timer']\n{config}"), &topology);
    site.write("staging.toml", &format!("{before}\n{}", topology.replace('<', "<staging ")));
    site
}

/// With the state directory that a node has by default.
fn exec(site: &Site, topology: &str) -> Process {
    let mut command = site.command(&format!("exec weaver.toml {topology} all"));
    let node = Process::spawn(command.env_remove("WEAVER_STATE_DIR"));
    node.wait_for(" ready ");
    node
}

#[test]
fn two_environments_run_side_by_side_each_with_its_state_and_its_singleton() {
    let site = with_staging("", "environment = 'staging'");
    let _nodes = ["topology.toml", "staging.toml"].map(|topology| exec(&site, topology));
    for (dir, listener) in [("probe", "web"), ("probe-staging", "staging web")] {
        assert_eq!(http::get(site.address(listener), "/work").unwrap().status, 200);
        let journal = || site.read(&format!("xdg/weaver/{dir}/journal"));
        harness::eventually("its singleton runs", || journal().starts_with("timer on"));
    }
}

#[test]
fn a_new_name_says_that_it_leaves_the_state_behind() {
    let site = with_staging("", "");
    let first = exec(&site, "topology.toml");
    harness::eventually("it has state", || !site.read("xdg/weaver/probe/journal").is_empty());
    assert!(!first.stop().stderr.contains("no state"));
    site.config("weaver.toml", &harness::binary("probe"), "name = 'new'\nargs = ['timer']");
    exec(&site, "topology.toml").wait_for("as `new` the app starts with no state");
}

#[test]
fn two_deployments_get_no_key_in_common() {
    for (before, own, has_owner) in [
        ("environment = 'staging'", "pki/staging", true),
        ("", "pki/staging.toml", true),
        ("tls.dir = 'pki'", "pki/staging.toml", true),
        ("tls.dir = 'pki'", "pki/staging.toml", false),
    ] {
        let site = with_staging("", before);
        site.write("topology.toml", &(site.read("topology.toml") + "[tls]"));
        site.weaver("certs topology.toml").ok();
        if !has_owner {
            std::fs::remove_file(site.path("pki/owner")).unwrap();
        }
        for topology in ["staging.toml", "topology.toml"] {
            site.weaver(&format!("certs {topology}")).ok();
        }
        for key in ["ca.key", "all.key", "operator.key"] {
            let [production, staging] = ["pki", own].map(|dir| site.read(&format!("{dir}/{key}")));
            assert!(production.contains("KEY") && staging.contains("KEY") && production != staging);
        }
    }
}

#[test]
fn an_environment_has_units_and_objects_of_its_own() {
    let site = with_staging("", "environment = 'staging'");
    site.weaver("certs staging.toml").ok();
    site.weaver("render systemd weaver.toml staging.toml --out .").ok();
    let unit = site.read("weaver-probe-staging.all.service");
    assert_has(&unit, &["User=weaver-probe-staging\n", "StateDirectory=weaver/probe-staging\n"]);
    site.weaver("render kube weaver.toml staging.toml --image probe:1 --out .").ok();
    let objects = site.read("release.yaml") + &site.read("traffic.yaml");
    let names = Vec::from_iter(objects.lines().filter_map(|line| line.strip_prefix("  name: ")));
    assert!(
        names.len() > 5 && names.iter().all(|name| name.contains("probe-staging-")),
        "{names:?}"
    );

    site.write("staging.toml", &format!("environment = 'My Env'{ONE}"));
    site.weaver("check weaver.toml staging.toml")
        .ends(78, &["cannot name an environment", "staging.toml:1"]);
}
