//! A replica that is sick, though its node is well, costs few calls. `bench` measures how few.

use std::collections::BTreeSet;
use std::time::Duration;

use harness::{Clients, Load, Process, Site, assert_has, eventually, http};

use crate::{REPLICATED, failure, probe, served_by, status};

const EJECTED: &str = "ejected `Back` on node `b1`";
const BACK: &str = "is back in use";

/// The front node comes first.
fn three_replicas() -> (Site, [Process; 4]) {
    let third = "[nodes.b3]\naddress = 'localhost:<b3>'\ncomponents = ['Back']";
    let site = probe("", &format!("{REPLICATED}{third}"));
    let nodes = site.start(["front", "b1", "b2", "b3"]);
    site.settle();
    (site, nodes)
}

fn load(site: &Site, count: usize, path: &str) -> Load {
    let clients = Clients { count, pause: Duration::ZERO, keep_connections: true };
    Load::of(clients, &site.address("web"), path)
}

fn recover(site: &Site) {
    std::fs::remove_file(site.path("state/ill-b1")).unwrap();
}

/// Makes `b1` ill, and sees it ejected for this reason, spared and taken back.
fn endure(illness: &str, callers: usize, reason: &str) {
    let (site, [front, _b1, _b2, _b3]) = three_replicas();
    let path = "/work?sleep=10&timeout=1000";
    let before = load(&site, callers, path);
    before.go_on(50);
    site.write("state/ill-b1", illness);
    front.wait_for(EJECTED);
    drop(before.outcomes());

    let during = load(&site, callers, path);
    during.go_on(400);
    let spared = |outcome: &http::Response| {
        outcome.json()[1]["node"].as_str().is_some_and(|node| node != "b1")
    };
    let outcomes = during.outcomes();
    let hit = outcomes.iter().filter(|(_, outcome)| !spared(outcome.as_ref().unwrap())).count();
    assert!(hit * 100 < outcomes.len() * 3, "{hit} of {} calls went to b1", outcomes.len());

    let shown = site.weaver("status topology.toml").ok();
    assert_has(&shown, &["front has ejected `Back` on `b1` at", reason]);
    assert_eq!(status(&site)[0]["ejected"][0]["node"], "b1");
    let ejected = || site.weaver("metrics topology.toml eject").ok();
    assert_has(&ejected(), &["ejection_count", "peer=\"b1\"", " 1\n", "replicas_ejected", " 1\n"]);

    recover(&site);
    eventually("b1 is back", || served_by(&site, path) == "b1" && front.log().contains(BACK));
    assert_has(&ejected(), &["replicas_ejected", " 0\n"]);
    assert_eq!([EJECTED, BACK].map(|text| front.log().matches(text).count()), [1, 1]);
}

#[test]
fn a_replica_that_fails_at_once_is_ejected() {
    endure("fail", 8, "calls to `work` fail there");
}

#[test]
fn a_slow_replica_is_ejected() {
    endure("slow", 1, "calls to `work` take");
}

#[test]
fn a_replica_that_never_answers_is_ejected() {
    endure("hang", 8, "calls to `work` get no answer in time");
}

#[test]
fn none_is_ejected_when_all_fail_alike_or_one_caller_sends_bad_arguments() {
    let (site, [front, _b1, _b2, _b3]) = three_replicas();
    let (good, bad) = (load(&site, 4, "/work?sleep=5"), load(&site, 1, "/work?fail=true"));
    good.go_on(600);
    good.finish();
    assert!(bad.outcomes().iter().all(|(_, outcome)| outcome.as_ref().unwrap().status == 502));

    ["b1", "b2", "b3"].iter().for_each(|node| site.write(&format!("state/ill-{node}"), "fail"));
    load(&site, 8, "/work").go_on(1000);
    assert!(!front.log().contains("ejected"));
}

#[test]
fn a_key_leaves_its_replica_only_while_that_is_out() {
    let (site, [front, _b1, _b2, _b3]) = three_replicas();
    let owner = |key| site.get(&format!("/owner?key={key}")).json()[1]["node"].clone();
    let owners = || (0..60).map(owner).collect::<Vec<_>>();
    let before = owners();
    site.write("state/ill-b1", "fail");
    eventually("b1 is out", || !owners().is_empty() && front.log().contains(EJECTED));

    let moved: Vec<_> = before.iter().zip(owners()).filter(|(old, new)| *old != new).collect();
    let left: BTreeSet<_> = moved.iter().map(|(old, _)| old.as_str().unwrap()).collect();
    assert_eq!(left, ["b1"].into());
    assert!(moved.iter().any(|(_, new)| new.is_string()), "{moved:?}");
    recover(&site);
    eventually("its keys have returned", || owners() == before);
}

#[test]
fn a_remote_replica_stands_in_while_the_local_one_is_unhealthy() {
    let site = probe("", &REPLICATED.replace(r#""Middle"]"#, r#""Middle", "Back"]"#));
    let _nodes = site.start(["front", "b1"]);
    assert_eq!(served_by(&site, "/relay"), "front");

    site.write("state/sick-front", "");
    eventually("b1 stands in", || served_by(&site, "/relay") == "b1");
    site.write("state/ill-front", "fail");
    Load::start(&site.address("web"), "/relay").finish();

    for file in ["state/ill-front", "state/sick-front"] {
        std::fs::remove_file(site.path(file)).unwrap();
    }
    eventually("calls are local again", || served_by(&site, "/relay") == "front");
}

#[test]
fn a_call_that_kills_whichever_replica_takes_it_kills_two() {
    let (site, _nodes) = three_replicas();
    assert_eq!(failure(&site.get("/work?abort=true&token=a").json()), ("unavailable", true));
    assert_eq!(site.read("state/journal"), "began a\nbegan a\n");
    assert_eq!(site.get("/work").status, 200);
}

#[test]
fn a_call_that_a_serving_limit_refuses_goes_to_another_replica() {
    let site = probe("", REPLICATED);
    site.config("closed.toml", &harness::binary("probe"), "args = ['closed']");
    let (_b1, _nodes) =
        (site.spawn("exec closed.toml topology.toml b1"), site.start(["front", "b2"]));
    site.settle();
    eventually("a call has been refused", || {
        assert_eq!(served_by(&site, "/once"), "b2");
        let retries = site.weaver("metrics topology.toml method_retry_count").ok();
        retries.lines().any(|line| line.contains("once") && !line.ends_with(" 0"))
    });
}

#[test]
fn calls_stop_waiting_for_a_component_that_has_been_away_for_fail_fast_after() {
    let limits = "[limits]\nfail_fast_after = '300ms'\ncall_timeout = '1h'";
    let site = probe("", &format!("{REPLICATED}{limits}"));
    let [_front, b1] = site.start(["front", "b1"]);
    eventually("b1 is in use", || site.get("/work").status == 200);
    b1.stop().ok();
    let answer = site.get("/work").json();
    assert_eq!(failure(&answer), ("unavailable", false));
    assert_has(&answer.to_string(), &["away for 300ms (`fail_fast_after`)", "node `b1`"]);
    let _b2 = site.start(["b2"]);
    eventually("b2 is in use", || site.get("/work").status == 200);
}
