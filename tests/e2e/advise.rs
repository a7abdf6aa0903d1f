//! `weaver advise`. How good its estimates are is measured in `bench/`.

use std::time::Duration;

use harness::{Clients, Load, Output, Site, assert_has, shipped};
use serde_json::Value;
use weaver_topology::{Report, Topology};

use crate::{REPLICATED, THREE, probe};

/// Asks under load, for ever longer, until there has been enough traffic.
fn advise(site: &Site, path: &str, args: &str) -> Output {
    let _load = Load::of(
        Clients { count: 8, pause: Duration::ZERO, keep_connections: true },
        &site.address("web"),
        path,
    );
    let mut outputs = [2, 5, 15, 40].into_iter().map(|secs| {
        site.weaver(&format!("advise weaver.toml topology.toml --window {secs}s {args}"))
    });
    outputs.find(|output| !output.stderr.contains("too little traffic")).unwrap()
}

/// The components of each node.
fn placement(site: &Site, file: &str) -> Vec<String> {
    let nodes = Topology::parse(file, &site.read(file), &mut Report::default()).unwrap().nodes;
    nodes
        .iter()
        .map(|node| Vec::from_iter(node.components.iter().map(|own| own.as_str())).join(" "))
        .collect()
}

#[test]
fn the_shop_is_merged_where_it_talks_most_and_keeps_its_comments() {
    let topology = shipped("shop/all-apart.toml")
        .replace("[nodes.catalog]", "# Read-only.\n[nodes.catalog]")
        .replace("[\"Main\"]", "[\"Main\"] # The way in.")
        .replace('\n', "\r\n");
    let site = Site::new("shop", "", &topology);
    let (up, before) = (site.spawn("up weaver.toml topology.toml"), site.read("topology.toml"));
    up.wait_for("ready: ");
    let advice: Value = serde_json::from_str(
        &advise(&site, "/product/mug", "--nodes 3 --out three.toml --json").ok(),
    )
    .unwrap();
    let costs = Vec::from_iter(
        advice["edges"].as_array().unwrap().iter().map(|edge| edge["cores"].as_f64().unwrap()),
    );
    assert!(
        costs.is_sorted_by(|a, b| a >= b)
            && costs[0] > 0.0
            && advice["edges"][0]["bytes"].as_f64() > Some(0.0),
        "{advice}"
    );
    assert!(advice["saved_cores"].as_f64() <= advice["cores"].as_f64(), "{advice}");

    assert_has(&site.weaver("check weaver.toml three.toml").ok(), &["on 3 nodes"]);
    let front = &placement(&site, "three.toml")[0];
    assert!(
        ["Main", "Catalog", "Currency", "Ads"].iter().all(|name| front.contains(name)),
        "{front}"
    );
    assert_has(&site.read("three.toml"), &["# The way in.\r\n", "# Read-only.\r\n"]);
    assert_eq!(site.read("topology.toml"), before);
}

#[test]
fn it_takes_no_replica_and_no_state_from_its_place() {
    // `Back` is routed and has two nodes. `Middle` may use the state directory, and is on other hosts.
    let apart = "[nodes.middle]\naddress = 'localhost:<middle>'\nhosts = 'elsewhere'\ncomponents = ['Middle']";
    let site = probe("", &(REPLICATED.replace(", \"Middle\"", "") + apart));
    let _nodes = site.start(["front", "middle", "b1", "b2"]);
    site.settle();
    let output = advise(&site, "/relay", "--nodes 2 --out two.toml");
    assert_has(&output.stdout, &["CALLS/S", "Middle", "No move that is allowed"]);
    output.ends(1, &["4 nodes must stay apart"]);
    assert!(!site.path("two.toml").exists());
}

#[test]
fn it_says_when_it_cannot_tell_and_keeps_a_group_together() {
    let two =
        THREE[..THREE.find("[nodes.back]").unwrap()].replace("[\"Middle\"]", "['Middle', 'Back']");
    let site = probe("colocate = [['Middle', 'Back']]", &two);
    let ask = || site.weaver("advise weaver.toml topology.toml --window 100ms");
    ask().ends(1, &["node `front` is down"]);
    for (out, message) in [
        ("weaver.toml", "is not a topology"),
        ("./topology.toml", "the topology that runs"),
        ("no/a.toml", "cannot write in"),
    ] {
        site.weaver(&format!("advise weaver.toml topology.toml --out {out}")).ends(78, &[message]);
    }
    let _nodes = site.start(["front", "middle"]);
    ask().ends(1, &["too little traffic", "a longer --window"]);
    assert_has(
        &advise(&site, "/work", "--out one.toml").ok(),
        &["Middle, Back from `middle` to `front`", "On 1 node"],
    );
    assert_eq!(placement(&site, "one.toml"), ["Main Middle Back"]);
}
