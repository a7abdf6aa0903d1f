//! Deadlines, cancellation, limits and panics, with the callee near and far.

use harness::{Load, Site, assert_has};
use serde_json::Value;

use crate::{ONE, THREE, await_journal, failure, probe, served_by};

fn near_and_far(test: impl Fn(&Site)) {
    for topology in [ONE, THREE] {
        let site = probe("", topology);
        let up = site.spawn("up weaver.toml topology.toml");
        up.wait_for("ready: ");
        site.settle();
        test(&site);
    }
}

#[test]
fn the_deadline_shrinks_and_metadata_travels_along_a_chain() {
    near_and_far(|site| {
        let hops = site.get("/relay?timeout=20000&user=ann").json();
        let left: Vec<u64> = (0..3).map(|hop| hops[hop]["millis_left"].as_u64().unwrap()).collect();
        // It travels as the time that is left, so the callee's copy is later by the time in transit.
        assert!(left.iter().all(|&left| (1..20_000).contains(&left)), "{hops}");
        assert_eq!(hops[2]["user"], "ann");
        assert!(
            (20_000..=30_000)
                .contains(&site.get("/relay").json()[2]["millis_left"].as_u64().unwrap())
        );

        assert_eq!(
            failure(&site.get("/relay?timeout=300&sleep=50000").json()),
            ("deadline_exceeded", true)
        );
        assert_eq!(failure(&site.get("/hasty?sleep=50000").json()).0, "deadline_exceeded");
        assert_eq!(
            failure(&site.get("/work?timeout=0&token=never").json()),
            ("deadline_exceeded", false)
        );
        assert_eq!(site.read("state/journal"), "");
    });
}

#[test]
fn dropping_a_call_cancels_it_down_the_chain_unless_it_is_no_retry() {
    near_and_far(|site| {
        std::thread::scope(|scope| {
            for (path, ending) in [
                ("/relay?sleep=500000&token=a", "dropped a"),
                ("/once?sleep=1000&token=b", "ended b"),
            ] {
                scope.spawn(move || {
                    let mut client = std::net::TcpStream::connect(site.address("web")).unwrap();
                    std::io::Write::write_all(
                        &mut client,
                        format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes(),
                    )
                    .unwrap();
                    await_journal(site, &format!("began {}", &ending[ending.len() - 1..]));
                    drop(client);
                    await_journal(site, ending);
                });
            }
        });
    });
}

#[test]
fn a_burst_of_cancellations_harms_no_other_call() {
    let site = probe("", THREE);
    let [front, _back] = site.start(["front", "back"]);
    let load = Load::start(&site.address("web"), "/once?sleep=30");
    assert_eq!(site.get("/work?sleep=50000&abandon=200&times=5000").json()[4999], "abandoned");
    load.finish();
    assert_eq!(front.log().matches("connected to node `back`").count(), 1);
}

#[test]
fn a_panic_fails_its_call_and_an_error_is_not_retried() {
    near_and_far(|site| {
        let panicked = site.get("/work?panic=true").json();
        assert_eq!(
            (failure(&panicked), panicked["error"].as_str()),
            (("panicked", true), Some("Back.work: the method panicked: told to panic"))
        );
        assert_eq!(failure(&site.get("/once?panic=true").json()), ("panicked", true));
        assert_eq!(site.get("/relay?fail=true&token=a").json()["error"], "told to fail");
        assert_eq!(site.read("state/journal"), "began a\nended a\n");
        assert_has(
            &site.weaver("logs topology.toml").ok(),
            &["panicked: told to panic", "back.rs"],
        );
    });
}

#[test]
fn an_oversized_message_fails_on_its_sender_and_says_why() {
    let site = probe("", &format!("{THREE}[limits]\nmax_message = '1MiB'"));
    let _nodes = site.start(["front", "back"]);
    let (request, reply) =
        (site.get("/blob?size=2000000").json(), site.get("/blob?reply=2000000").json());
    assert_has(
        request["error"].as_str().unwrap(),
        &["Back.blob: the request is 2000007 bytes", "1MiB"],
    );
    assert_has(
        reply["error"].as_str().unwrap(),
        &["Back.blob: the result is 2000007 bytes", "1MiB"],
    );
    assert_eq!([failure(&request), failure(&reply)], [("too_large", false), ("too_large", true)]);
    assert_eq!(site.get("/blob?size=1000000&reply=1000000").body, "[1000000,7]");
}

#[test]
fn large_calls_and_small_ones_share_a_connection() {
    let site = probe("", THREE);
    let _nodes = site.start(["front", "back"]);
    let load = Load::start(&site.address("web"), "/work");
    assert_eq!(site.get("/blob?size=33554432&reply=33554432").body, "[33554432,7]");
    load.finish();
}

#[test]
fn a_thousand_large_arguments_or_results_at_once_wait_for_room() {
    let site = probe("", &format!("{THREE}[limits]\nmax_message = '4MiB'"));
    let _nodes = site.start(["front", "back"]);
    for (sizes, len) in [("size=1&reply=500000", 500_000), ("size=500000&reply=1", 1)] {
        let answers = site.get(&format!("/blob?{sizes}&times=1000&timeout=100000")).json();
        assert_eq!(answers.as_array().unwrap().iter().find(|answer| answer[0] != len), None);
    }
}

#[test]
fn overload_is_shed_by_the_caller_and_by_the_callee() {
    for strict in ["front", "back"] {
        let site = probe("", THREE);
        site.write("strict.toml", &format!("{THREE}[limits]\nmax_calls = 5"));
        let nodes = ["front", "back"].map(|node| {
            site.spawn(&format!(
                "exec weaver.toml {}.toml {node}",
                if node == strict { "strict" } else { "topology" }
            ))
        });
        nodes[0].wait_for("connected to node `back`").wait_for(" ready ");
        assert_eq!(served_by(&site, "/work"), "back");
        let answers = site.get("/work?sleep=3000&times=20").json();
        let shed: Vec<&Value> =
            answers.as_array().unwrap().iter().filter(|answer| answer.is_object()).collect();
        assert_eq!((shed.len(), failure(shed[0])), (15, ("overloaded", false)));
        assert_has(
            shed[0]["error"].as_str().unwrap(),
            &["limit of 5 calls under way (`max_calls`)"],
        );
    }
}

#[test]
fn a_routed_call_does_not_wait_out_a_replica_that_is_silent_from_the_start() {
    let site = probe("", crate::REPLICATED);
    let _silent = std::net::TcpListener::bind(site.address("b2")).unwrap();
    let _nodes = site.start(["b1", "front"]);
    assert_eq!(served_by(&site, "/owner?key=a&timeout=2000"), "b1");
}

#[test]
fn a_slow_method_is_not_mistaken_for_a_silent_peer() {
    let site = probe("", THREE);
    let front = site.start(["front"]);
    let back = harness::Process::spawn(
        site.command("exec weaver.toml topology.toml back").env("TOKIO_WORKER_THREADS", "2"),
    );
    back.wait_for(" ready ");
    assert_eq!(served_by(&site, "/once?block=3500"), "back");
    assert_eq!(front[0].log().matches("connected to node `back`").count(), 1);
}
