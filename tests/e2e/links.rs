//! Calls over thin, far and balanced networks. `bench` measures how fast they are.

use std::time::Duration;

use harness::{Line, Process, Relay, Signal, Site, eventually};
use serde_json::{Value, json};

use crate::{REPLICATED, probe, served_by};

/// 2 Mbit/s.
const THIN: Line = Line { rate: Some(250_000), round_trip: Duration::ZERO, is_bloated: false };

/// `front` reaches `b1` only through a relay.
fn behind(line: Line, more: &str) -> (Site, Relay, [Process; 2]) {
    let site = probe("", "");
    let relay = Relay::start(line, &[site.address("b1")]);
    let nodes = REPLICATED.split("[nodes.b2]").next().unwrap();
    site.write("topology.toml", &format!("{nodes}dial_address = '{}'\n{more}", relay.address()));
    if more.contains("[tls]") {
        site.weaver("certs topology.toml").ok();
    }
    let nodes = site.start(["front", "b1"]);
    assert_eq!(served_by(&site, "/work"), "b1");
    (site, relay, nodes)
}

/// Makes a call, and runs `meanwhile` once some of its bytes have arrived.
fn during(site: &Site, relay: &Relay, path: &str, meanwhile: impl FnOnce()) -> Value {
    std::thread::scope(|scope| {
        let call = scope.spawn(|| site.get(path).json());
        eventually("it is on its way", || relay.delivered() > 100_000);
        meanwhile();
        call.join().unwrap()
    })
}

#[test]
fn a_peer_whose_bytes_flow_is_alive_though_its_pulse_waits_behind_them() {
    let (site, _relay, [front, _b1]) =
        behind(Line { is_bloated: true, ..THIN }, "[tls]\ndir = 'pki'");
    assert_eq!(site.get("/blob?size=1200000&reply=1200000").json(), json!([1_200_000, 7]));
    assert_eq!(front.log().matches("connected to node `b1`").count(), 1);
}

#[test]
fn small_calls_overtake_a_large_request_and_a_large_result() {
    for (path, len) in
        [("/blob?size=2000000&reply=1", 1), ("/blob?size=1&reply=2000000", 2_000_000)]
    {
        let (site, relay, _nodes) = behind(THIN, "");
        let answer = during(&site, &relay, path, || {
            (0..5).for_each(|_| assert_eq!(served_by(&site, "/work"), "b1"));
            assert!(relay.delivered() < 1_000_000, "they have waited");
        });
        assert_eq!(answer, json!([len, 7]));
    }
}

#[test]
fn a_node_that_stops_waits_until_its_results_have_crossed_a_thin_link() {
    let (site, relay, [_front, b1]) = behind(Line { is_bloated: true, ..THIN }, "");
    let answer = during(&site, &relay, "/blob?size=1&reply=1500000", || b1.signal(Signal::TERM));
    assert_eq!(answer, json!([1_500_000, 7]));
    b1.wait().ok();
}

#[test]
fn a_link_that_is_offered_three_times_its_capacity_goes_on_answering() {
    for sizes in ["size=50000&reply=1", "size=1&reply=50000"] {
        let (site, _relay, _nodes) = behind(Line { rate: Some(1_000_000), ..THIN }, "");
        let calls = site.get(&format!("/blob?{sizes}&timeout=2000&times=480&per_second=60")).json();
        // In these four seconds, it has room for 80.
        let settled = &calls.as_array().unwrap()[240..];
        let answered = settled.iter().filter(|call| call["outcome"].is_array()).count();
        assert!(answered >= 40, "{answered} with {sizes}");
    }
}

#[test]
fn thousands_of_small_calls_outlast_a_pause_of_their_callee() {
    let (site, relay, [front, b1]) = behind(Line::default(), "[limits]\npeer_timeout = '1m'");
    b1.freeze();
    let path = "/blob?size=1&reply=1&times=4000&per_second=2000";
    let calls = during(&site, &relay, path, || {
        eventually("most have been sent", || relay.delivered() > 160_000);
        b1.signal(Signal::CONT);
    });
    assert_eq!(
        calls.as_array().unwrap().iter().find(|call| call["outcome"] != json!([1, 7])),
        None
    );
    assert_eq!(front.log().matches("connected to node `b1`").count(), 1);
}

#[test]
fn a_first_connection_that_is_dropped_costs_a_link_nothing() {
    let site = probe("", "");
    let targets = ["nothing", "b1", "b1", "b1", "b1"].map(|port| site.address(port));
    let relay = Relay::start(Line::default(), &targets);
    let nodes = REPLICATED.split("admin =").next().unwrap();
    site.write(
        "topology.toml",
        &format!("{nodes}dial_address = '{}'\n[limits]\npeer_timeout = '1s'", relay.address()),
    );
    let ([b1], [front]) = (site.start(["b1"]), site.start(["front"]));
    assert_eq!(served_by(&site, "/work"), "b1");
    b1.freeze();
    front.wait_for("no sign of life");
    assert!(!front.log().contains("load balancer"));
}

#[test]
fn a_load_balancer_may_lead_each_connection_to_another_replica() {
    let site = probe("", "");
    let relay = Relay::start(Line::default(), &["one", "two"].map(|port| site.address(port)));
    let nodes = REPLICATED.split("admin =").next().unwrap();
    let replicas = ["one", "two"].map(|port| {
        site.write(&format!("{port}.toml"), &nodes.replace("<b1>", &format!("<{port}>")));
        let replica = site.spawn(&format!("exec weaver.toml {port}.toml b1"));
        replica.wait_for(" ready ");
        replica
    });
    site.write(
        "topology.toml",
        &format!("{nodes}dial_address = '{}'\n[limits]\npeer_timeout = '2s'", relay.address()),
    );
    let [front] = site.start(["front"]);
    front.wait_for("spreads the connections to node `b1`");
    assert_eq!(site.get("/blob?size=300000&reply=300000").json(), json!([300_000, 7]));

    // Only pings keep the link alive during this call.
    assert_eq!(served_by(&site, "/work?sleep=4000"), "b1");
    assert_eq!(front.log().matches("connected to node `b1`").count(), 1);
    replicas.iter().for_each(Process::freeze);
    front.wait_for("no sign of life");
}
