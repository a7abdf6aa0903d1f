//! A deployment keeps serving through faults.

use std::collections::BTreeSet;

use harness::{Load, Signal, Site, assert_has, eventually, http};

use crate::{REPLICATED, THREE, probe, served_by, status};

fn await_use_of(site: &Site, node: &str) {
    eventually(&format!("{node} is in use"), || served_by(site, "/work") == node);
}

#[test]
fn no_request_fails_while_a_replica_is_killed_frozen_or_drained() {
    let site = probe("", REPLICATED);
    let [b1, b2] = site.start(["b1", "b2"]);
    let [front] = site.start(["front"]);
    site.settle();
    let load = Load::start(&site.address("web"), "/relay?sleep=10");

    drop(b1);
    load.go_on(40);
    let [b1] = site.start(["b1"]);
    await_use_of(&site, "b1");

    b2.signal(Signal::STOP);
    front.wait_for("cannot reach node `b2`");
    load.go_on(40);
    b2.signal(Signal::CONT);
    await_use_of(&site, "b2");

    b1.stop().ok();
    load.finish();
    let about_b1 = |text: &str| front.log().matches(&format!("{text} node `b1`")).count();
    eventually("each change is logged once", || {
        (about_b1("connected to"), about_b1("cannot reach")) == (2, 2)
    });
}

#[test]
fn no_request_fails_when_the_only_replica_crashes_and_returns() {
    let site = probe("", THREE);
    let [front, back] = site.start(["front", "back"]);
    let load = Load::start(&site.address("web"), "/work?sleep=10");
    drop(back);
    front.wait_for("cannot reach node `back`");
    let _back = site.start(["back"]);
    load.finish();
}

#[test]
fn restarting_replicas_in_turn_fails_no_call_even_a_no_retry_one() {
    let site = probe("", REPLICATED);
    let [_front, b1, b2] = site.start(["front", "b1", "b2"]);
    let load = Load::start(&site.address("web"), "/once?sleep=5&token={n}");
    let mut replicas = std::collections::VecDeque::from([("b1", b1), ("b2", b2)]);
    for _ in 0..6 {
        let (name, replica) = replicas.pop_front().unwrap();
        replica.stop().ok();
        replicas.push_back((name, site.exec(name)));
        await_use_of(&site, name);
    }
    let answered = load.finish().len();
    assert_eq!(
        ["began", "ended"].map(|word| site.read("state/journal").matches(word).count()),
        [answered; 2]
    );
}

#[test]
fn a_no_retry_method_runs_at_most_once_under_random_kills() {
    let site = probe("", REPLICATED);
    let (_front, mut replicas) = (site.start(["front"]), site.start(["b1", "b2"]));
    let (load, mut random) = (
        Load::start(&site.address("web"), "/once?sleep=20&token={n}"),
        fastrand::Rng::with_seed(3),
    );
    for _ in 0..16 {
        let victim = random.usize(..2);
        load.go_on(random.usize(1..10));
        replicas[victim].kill();
        replicas[victim] = site.exec(["b1", "b2"][victim]);
        await_use_of(&site, ["b1", "b2"][victim]);
    }
    let (outcomes, journal, mut interrupted) = (load.outcomes(), site.read("state/journal"), 0);
    for (n, outcome) in outcomes {
        let (answer, runs) = (
            outcome.unwrap().json(),
            journal.lines().filter(|line| *line == format!("began {n}")).count(),
        );
        match answer.get("may_have_run").and_then(|flag| flag.as_bool()) {
            None => assert_eq!(runs, 1),
            Some(may_have_run) => {
                assert!(runs <= usize::from(may_have_run), "{n} ran {runs} times: {answer}")
            }
        }
        interrupted += usize::from(answer.is_object());
    }
    assert!(interrupted > 0, "no kill met a call, so nothing was shown");
}

#[test]
fn keys_go_to_one_replica_from_every_caller_and_return_with_it() {
    let more = "[nodes.b3]\naddress = 'localhost:<b3>'\ncomponents = ['Back']\n\
                [nodes.other]\naddress = 'localhost:<other>'\ncomponents = ['Main']\nlisteners.web = 'localhost:<web2>'";
    let site = probe("", &format!("{REPLICATED}{more}"));
    let [_front, _other, b1, _b2, _b3] = site.start(["front", "other", "b1", "b2", "b3"]);
    let owners = |port: &str| -> Vec<String> {
        (0..60).map(|key| http::get(site.address(port), &format!("/owner?key={key}")).unwrap().json()[1]["node"].as_str().unwrap().to_owned()).collect()
    };
    site.settle();
    let before = owners("web");
    assert_eq!((before.iter().collect::<BTreeSet<_>>().len(), &before), (3, &owners("web2")));

    drop(b1);
    assert!(
        before
            .iter()
            .zip(owners("web"))
            .all(|(old, new)| new != "b1" && (old == "b1" || *old == new))
    );
    let _b1 = site.start(["b1"]);
    eventually("its keys have returned", || owners("web") == before);
}

#[test]
fn calls_favour_the_less_loaded_and_the_healthy() {
    let site = probe("", REPLICATED);
    let [_front, _b1, b2] = site.start(["front", "b1", "b2"]);
    site.settle();
    ["b1", "b2"].iter().for_each(|node| await_use_of(&site, node));
    let mut slow = std::net::TcpStream::connect(site.address("web")).unwrap();
    std::io::Write::write_all(&mut slow, b"GET /work?sleep=500000&token=slow HTTP/1.1\r\n\r\n")
        .unwrap();
    crate::await_journal(&site, "began slow");
    let used = || (0..30).map(|_| served_by(&site, "/work")).collect::<BTreeSet<_>>();
    assert_eq!(used().len(), 1);
    drop(slow);
    crate::await_journal(&site, "dropped slow");

    site.write("state/sick-b1", "");
    eventually("b1 says so", || http::get(site.address("admin"), "/readyz").unwrap().status == 503);
    eventually("b1 is shunned", || used() == BTreeSet::from(["b2".to_owned()]));
    assert_eq!(http::get(site.address("admin"), "/healthz").unwrap().status, 200);

    drop(b2);
    assert_eq!(served_by(&site, "/work"), "b1");
    let shown = site.weaver("status topology.toml");
    assert_eq!(shown.code, Some(1));
    assert_has(
        &shown.stdout,
        &[
            "NODE",
            "Main Middle",
            "web=127.0.0.1",
            "Back(unhealthy)",
            "down",
            "front cannot reach `b2`",
            "told to be sick",
            "b2 is down",
        ],
    );
    std::fs::remove_file(site.path("state/sick-b1")).unwrap();
    eventually("b1 has recovered", || status(&site)[1]["state"] == "ready");
}

#[test]
fn a_key_from_a_function_routes_as_the_same_argument_would() {
    let topology = crate::REPLICATED
        .replace("\"Middle\"", "'Middle', 'Post'")
        .replace("\"Back\"", "'Back', 'Mail'");
    let site = probe("args = ['mail']", &topology);
    let _nodes = site.start(["b1", "b2", "front"]);
    site.settle();
    let owner = |n| {
        let round = crate::call(&site, "Post.round", &format!(r#"{{"domain": "{n}.test"}}"#)).ok();
        let from_outside =
            crate::call(&site, "Mail.by_address", &format!(r#"{{"address": "c@{n}.test"}}"#)).ok();
        assert_eq!(round.matches(from_outside.trim()).count(), 3, "{round} and {from_outside}");
        from_outside
    };
    assert_eq!(std::collections::BTreeSet::from_iter((0..24).map(owner)).len(), 2);
}
