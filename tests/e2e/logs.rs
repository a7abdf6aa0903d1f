//! `weaver log-level`, and what an app prints.

use harness::{assert_has, eventually, http};

use crate::{ONE, THREE, probe};

#[test]
fn a_level_is_raised_on_one_node_and_goes_back_by_itself() {
    let site = probe("", &format!("tls.dir = 'pki'\n{THREE}"));
    site.weaver("certs topology.toml").ok();
    let [_front, _middle, back] = site.start(["front", "middle", "back"]);
    let debug_entries = || {
        site.get("/work");
        site.weaver("logs topology.toml").ok().matches("at work").count()
    };
    assert_eq!(debug_entries(), 0);
    assert_has(
        &site.weaver("log-level topology.toml probe::back=debug").ok(),
        &["3 replicas, for 10m"],
    );
    assert_eq!(debug_entries(), 1);
    site.weaver("log-level topology.toml debug --node back --for 50ms").ok();
    back.wait_for("the log filter is as it was");
    assert_eq!(debug_entries(), 1);

    site.weaver("log-level topology.toml debgu").ends(2, &["did you mean `debug`"]);
    site.weaver("log-level topology.toml a[{=debug").ends(1, &["is not a filter"]);
    for end in ["pem", "key"] {
        site.write(&format!("pki/operator.{end}"), &site.read(&format!("pki/front.{end}")));
    }
    site.weaver("log-level topology.toml trace").ends(1, &["operator's certificate"]);
}

#[test]
fn an_app_with_its_own_subscriber_says_that_its_level_cannot_be_changed() {
    let site = probe("args = ['subscriber']", ONE);
    let _node = site.exec("all");
    site.settle();
    site.weaver("log-level topology.toml debug").ends(1, &["subscriber of its own"]);
}

#[test]
fn what_an_app_prints_under_a_deployer_is_among_its_logs_and_still_printed() {
    let site = probe("[single]\nlisteners.web = 'localhost:<web>'", ONE);
    let run = site.spawn("single deploy weaver.toml");
    run.wait_for("ready: ");
    site.get("/work?print=first");
    let follower = site.spawn("single logs --follow source==\"stdout\"");
    follower.wait_for("single: first");
    assert!(http::get(site.address("web"), "/work?print=last&exit=3").is_err());
    run.wait_for("| last");
    eventually("the node is back", || run.log().matches("starting Main").count() == 2);
    drop(run.stop());
    let saved = site.weaver("single logs source==\"stdout\"").ok();
    assert_eq!(
        Vec::from_iter(saved.lines().map(|line| line.rsplit(' ').nth(1).unwrap())),
        ["first", "last"]
    );
}
