//! `weaver single` and `weaver multi`.

use std::collections::BTreeSet;

use harness::{Load, Signal, assert_has, eventually};
use rustix::process::{Pid, kill_process};
use serde_json::Value;

use crate::probe;

#[test]
fn single_runs_one_process_and_its_logs_outlive_it_until_they_are_purged() {
    let site = probe("[single]\nlisteners.web = { address = 'localhost:<web>' }", "");
    site.weaver("single status").ends(1, &["nothing is running"]);
    let deploy = site.spawn("single deploy weaver.toml");
    deploy.wait_for("ready: 1 node\n");
    let hops = site.get("/relay?log=remember+me").json();
    assert_eq!(hops[0]["pid"], hops[2]["pid"]);
    assert_has(&site.weaver("single status").ok(), &["ready", "Main Middle Back"]);
    assert_has(&site.weaver("single metrics method_count").ok(), &["remote=\"false\"} 1"]);
    assert_eq!(site.weaver("single purge").ok(), "removed 0 past runs\n");
    deploy.stop().ok();

    assert_has(&site.weaver("single logs level=='error'").ok(), &["remember me"]);
    assert_eq!(site.weaver("single purge").ok(), "removed 1 past run\n");
    assert_eq!(site.weaver("single logs").ok(), "");
}

#[test]
fn multi_replicates_each_group_behind_one_listener() {
    let config = "args = ['timer']\ncolocate = [['Middle', 'Back']]\n[multi]\nmtls = true\nlisteners.web = { address = 'localhost:<web>' }";
    let site = probe(config, "");
    let deploy = site.spawn("multi deploy weaver.toml");
    deploy.wait_for(&format!("ready: 5 nodes\n  web: http://{}\n", site.address("web")));
    let status: Value =
        serde_json::from_str(&site.weaver("multi status --json --wait 50s").ok()).unwrap();
    let nodes: Vec<&str> = status["replicas"]
        .as_array()
        .unwrap()
        .iter()
        .map(|replica| replica["node"].as_str().unwrap())
        .collect();
    assert_eq!(nodes, ["main-1", "main-2", "middle-1", "middle-2", "timer-1"]);
    // A plain client gets no further than TLS.
    assert!(harness::http::get(status["replicas"][0]["address"].as_str().unwrap(), "/").is_err());
    deploy.wait_for("the peer speaks plain text");

    let mut fronts = BTreeSet::new();
    eventually("both replicas accept", || {
        fronts.insert(site.get("/work").json()[0]["node"].to_string()) && fronts.len() == 2
    });
    assert!(
        !site.get("/child").body.contains("socket"),
        "a child of the app has inherited a socket"
    );
    let load = Load::start(&site.address("web"), "/relay");
    for (replica, signal) in [(2, Signal::KILL), (3, Signal::KILL)] {
        kill_process(
            Pid::from_raw(status["replicas"][replica]["pid"].as_i64().unwrap() as i32).unwrap(),
            signal,
        )
        .unwrap();
        load.go_on(20);
    }
    load.finish();
    deploy.stop().ok();
}

#[test]
fn ssh_says_what_is_wrong_with_its_list_of_hosts() {
    let site = probe("[ssh]\nlocations = 'hosts.txt'", "");
    site.weaver("ssh deploy weaver.toml")
        .ends(78, &["hosts.txt", "one HOST or USER@HOST on each line"]);
    site.write("hosts.txt", "-oProxyCommand=x\n");
    site.weaver("ssh deploy weaver.toml").ends(78, &["is not a host to log in to"]);
}
