//! A node that is busy is told from one that is frozen.

use harness::{Process, Signal, Site, http};

use crate::{REPLICATED, THREE, await_journal, failure, probe, served_by, status};

fn start_with_workers(site: &Site, node: &str, workers: usize) -> Process {
    let mut command = site.command(&format!("exec weaver.toml topology.toml {node}"));
    let process = Process::spawn(command.env("TOKIO_WORKER_THREADS", workers.to_string()));
    process.wait_for(" ready ");
    process
}

#[test]
fn a_node_whose_workers_are_all_blocked_stays_alive_and_names_the_method() {
    let site = probe("", REPLICATED);
    let (b1, [front]) = (start_with_workers(&site, "b1", 2), site.start(["front"]));
    assert_eq!(served_by(&site, "/work"), "b1");
    let answers = std::thread::scope(|scope| {
        let calls = scope.spawn(|| site.get("/work?block=4000&token=a&times=4").json());
        await_journal(&site, "began a");
        assert_eq!(http::get(site.address("admin"), "/readyz").unwrap().status, 200);
        assert_eq!(status(&site)[1]["state"], "ready");
        calls.join().unwrap()
    });
    assert!(answers.as_array().unwrap().iter().all(|hops| hops[1]["node"] == "b1"), "{answers}");
    assert_eq!(site.read("state/journal").matches("began").count(), 4);
    assert!(!front.log().contains("cannot reach node `b1`"));
    b1.wait_for("`Back.work` has kept its thread");
}

#[test]
fn a_method_that_keeps_its_thread_holds_up_no_other_call_while_a_worker_is_idle() {
    let site = probe("", THREE);
    let (_back, _front) = (start_with_workers(&site, "back", 2), site.start(["front"]));
    site.get("/work?block=500000&token=a&abandon=1000");
    await_journal(&site, "began a");
    (0..20).for_each(|_| assert_eq!(served_by(&site, "/work"), "back"));
}

#[test]
fn a_no_retry_call_whose_deadline_passes_in_a_frozen_node_never_starts() {
    let site = probe("", &format!("{THREE}[limits]\npeer_timeout = '1h'"));
    let [front, back] = site.start(["front", "back"]);
    assert_eq!(served_by(&site, "/once"), "back");
    back.freeze();
    let answer = site.get("/once?token=late&timeout=3000").json();
    assert_eq!(failure(&answer), ("deadline_exceeded", true));
    back.signal(Signal::CONT);

    // This follows the other on the same connection, which `peer_timeout` has kept.
    assert_eq!(served_by(&site, "/once?token=next"), "back");
    back.stop().ok();
    assert_eq!(site.read("state/journal"), "began next\nended next\n");
    assert_eq!(front.log().matches("connected to node `back`").count(), 1);
}
