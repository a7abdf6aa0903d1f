//! A method runs at most once, unless it is marked `retry`.

use harness::{Load, Signal, assert_has, eventually};

use crate::{REPLICATED, THREE, await_journal, failure, probe, served_by};

#[test]
fn only_a_retry_method_runs_again_when_its_replica_is_killed_frozen_or_slow_to_stop() {
    std::thread::scope(|scope| {
        for signal in [Signal::KILL, Signal::STOP, Signal::TERM] {
            scope.spawn(move || lose_replica(signal));
        }
    });
}

fn lose_replica(signal: Signal) {
    let site = probe("", &format!("{REPLICATED}[limits]\ndrain_timeout = '200ms'"));
    let [front, b1] = site.start(["front", "b1"]);
    let [unmarked, marked] = std::thread::scope(|scope| {
        let calls = ["write", "work"].map(|method| {
            let site = &site;
            let call =
                scope.spawn(move || site.get(&format!("/{method}?sleep=6000&token={method}")));
            await_journal(site, &format!("began {method}"));
            call
        });
        b1.signal(signal);
        let _b2 = site.start(["b2"]);
        calls.map(|call| call.join().unwrap().json())
    });
    assert_eq!(failure(&unmarked), ("unavailable", true), "{signal:?}");
    assert_eq!(marked[1]["node"], "b2", "{signal:?}");
    let journal = site.read("state/journal");
    assert_eq!(["began write", "began work"].map(|line| journal.matches(line).count()), [1, 2]);
    assert_has(&front.log(), &["sending `Back.work` again, though it may have run"]);
}

#[test]
fn restarting_the_only_replica_fails_no_unmarked_call() {
    let site = probe("", THREE);
    let [_front, mut back] = site.start(["front", "back"]);
    let load = Load::start(&site.address("web"), "/write?sleep=5&token={n}");
    for _ in 0..3 {
        load.go_on(20);
        back.stop().ok();
        [back] = site.start(["back"]);
    }
    let answered = load.finish().len();
    assert_eq!(site.read("state/journal").matches("began").count(), answered);
}

#[test]
fn nothing_starts_that_was_sent_on_a_link_which_its_caller_gave_up() {
    for method in ["write", "once", "work"] {
        let site = probe("", &format!("{REPLICATED}[limits]\npeer_timeout = '1s'"));
        let [front, b1] = site.start(["front", "b1"]);
        assert_eq!(served_by(&site, "/work"), "b1");
        // The call waits in the socket of a node that is frozen, as it would in a partition.
        b1.freeze();
        site.get(&format!("/{method}?token=late&timeout=4000&abandon=2500"));
        front.wait_for("cannot reach node `b1`");
        b1.signal(Signal::CONT);
        eventually("it is in use again", || site.get("/work?token=next&sleep=200").status == 200);
        assert!(!site.read("state/journal").contains("late"), "{method}");
    }
}
