//! Partitions, lost packets, and hosts whose resolver is broken.

use std::time::Instant;

use harness::{Load, Process, Site, eventually, http};

use crate::{SPREAD, copy, inside, on, partition, site};

fn exec(site: &Site, host: &str, node: &str) -> Process {
    let process = Process::spawn(site.program("ssh").args([
        host,
        "cd /srv && ./weaver exec weaver.toml topology.toml",
        node,
    ]));
    process.wait_for(" ready ");
    process
}

fn install(topology: &str) -> Site {
    let site = site(&["weaver", "probe"]);
    site.config("weaver.toml", "./probe".as_ref(), "");
    site.write("topology.toml", topology);
    site.weaver("certs topology.toml").ok();
    ["h1", "h2", "h3"].iter().for_each(|host| copy(&site, ".", host, "/srv"));
    site
}

#[test]
fn no_request_fails_while_a_replica_is_cut_off() {
    let site = install(SPREAD);
    let (_replicas, front) =
        ([exec(&site, "h2", "back"), exec(&site, "h3", "back")], exec(&site, "h1", "front"));
    front.wait_for("connected to node `back` at h3");
    for (round, is_busy) in [(1, false), (2, true), (3, true)] {
        let load = is_busy.then(|| Load::start("h1:8000", "/work?sleep=10"));
        let await_log = |text: &str, times: usize| {
            let start = Instant::now();
            eventually(text, || {
                front.log().matches(&format!("{text} node `back` at h3")).count() >= times
            });
            start.elapsed()
        };
        let known = front.log().matches("cannot reach node `back` at h3").count();
        partition("h3", true);
        let noticed = await_log("cannot reach", known + 1);
        load.iter().for_each(|load| load.go_on(100));
        partition("h3", false);
        println!(
            "busy {is_busy}: noticed after {noticed:?}, and in use again after {:?}",
            await_log("connected to", round + 1)
        );
        load.map(Load::finish);
    }
}

#[test]
fn no_call_fails_while_one_packet_in_a_hundred_is_lost() {
    let site = install(SPREAD);
    let (_back, front) = (exec(&site, "h2", "back"), exec(&site, "h1", "front"));
    front.wait_for("connected to node `back` at h2");
    for (host, other) in [("h1", "10.77.0.12"), ("h2", "10.77.0.11")] {
        // Otherwise the kernel passes on dozens of packets as one.
        inside(host, "ip link set dev $(ip -o route get 10.77.0.1 | cut -d' ' -f3) gso_max_segs 1");
        let rule = format!("ip saddr {other} numgen random mod 100 0 counter drop");
        inside(
            host,
            &format!(
                "nft 'table ip loss {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}'"
            ),
        );
    }
    let small = Load::start("h1:8000", "/work");
    for _ in 0..5 {
        assert_eq!(
            http::get("h1:8000", "/blob?size=2000000&reply=2000000").unwrap().body,
            "[2000000,7]"
        );
    }
    small.go_on(1000);
    small.finish();
    assert!(!inside("h2", "nft list ruleset").contains("packets 0 "), "nothing was lost");
    assert_eq!(front.log().matches("connected to node `back` at h2").count(), 1);
}

#[test]
fn a_missing_or_odd_resolv_conf_stops_no_node() {
    let site = install(&SPREAD.replace("h2:9001", "10.77.0.12:9001"));
    on("h1", "rm /etc/resolv.conf");
    on("h2", r"printf 'nameserver what\n\377 options\n' > /etc/resolv.conf");
    let _nodes = [("h1", "front"), ("h2", "middle"), ("h3", "back")]
        .map(|(host, node)| exec(&site, host, node));
    assert_eq!(http::get("h1:8000", "/relay").unwrap().json()[2]["node"], "back");
}
