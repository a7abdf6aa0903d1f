//! A component with more calls than it can answer refuses some, and answers the rest in time.

use harness::Site;
use serde_json::Value;

use crate::{THREE, probe, served_by};

/// Calls that the probe answers at 40 a second, so that even a busy machine is not the bottleneck.
fn offer(site: &Site, how: &str) -> Vec<Value> {
    serde_json::from_value(site.get(&format!("/work?pooled=true&sleep=100&{how}")).json()).unwrap()
}

#[test]
fn at_three_times_its_capacity_a_component_refuses_calls_before_they_would_be_late() {
    let site = probe("", THREE);
    let [front, back] = site.start(["front", "back"]);
    assert_eq!(served_by(&site, "/work"), "back");
    let calls = offer(&site, "timeout=2000&times=960&per_second=120");
    let settled = &calls[480..];
    let count = |kind: Option<&str>| {
        settled.iter().filter(|call| call["outcome"]["kind"].as_str() == kind).count()
    };
    let (answered, refused) = (count(None), count(Some("overloaded")));
    assert!(answered >= 128 && answered + refused == settled.len(), "{answered}, {refused}");
    assert!(settled.iter().all(|call| call["outcome"]["may_have_run"] != true));
    assert_eq!(served_by(&site, "/work?pooled=true&timeout=2000"), "back");
    let logged = || front.log() + &back.log();
    harness::assert_has(&logged(), &["are late because too many wait"]);
    harness::eventually("the end is logged", || {
        served_by(&site, "/work") == "back" && logged().contains("no longer refusing calls")
    });
}

#[test]
fn a_burst_that_fits_within_its_deadlines_is_not_refused() {
    let site = probe("", THREE);
    let _nodes = site.start(["front", "back"]);
    let calls = offer(&site, "timeout=8000&times=200&per_second=80");
    assert_eq!(calls.iter().find(|call| !call["outcome"].is_array()), None);
}

#[test]
fn a_crowd_of_long_polls_after_a_few_is_not_refused() {
    let site = probe("", THREE);
    let _nodes = site.start(["front", "back"]);
    assert_eq!(served_by(&site, "/work"), "back");
    for times in [8, 500] {
        let calls = site.get(&format!("/work?sleep=3000&timeout=6000&times={times}")).json();
        assert_eq!(calls.as_array().unwrap().iter().find(|call| !call.is_array()), None);
    }
}
