//! How a node starts and stops.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use harness::{Signal, assert_has, eventually};

use crate::{ONE, THREE, await_journal, probe, served_by, status};

#[test]
fn dependencies_start_first_and_stop_last_even_past_a_failing_stop() {
    for (how, signal) in [("fail", Signal::TERM), ("panic", Signal::INT)] {
        let [node] = probe(&format!("[Middle]\nstop = '{how}'"), ONE).start(["all"]);
        node.signal(signal);
        let order = [
            "starting Back",
            "starting Middle",
            "starting Main",
            "stopping Main",
            "stopping Middle",
            "`Middle` failed to stop",
            "stopping Back",
        ];
        node.wait().ends(0, &order);
    }
}

#[test]
fn a_start_that_fails_stops_what_has_started_and_names_the_component() {
    for how in ["fail", "panic"] {
        let output = probe(&format!("[Middle]\nstart = '{how}'"), ONE).exec("all").wait();
        let stderr = output.ends(
            1,
            &[
                "starting Middle",
                "stopping Back",
                "`Middle` failed to start",
                &format!("told to {how}"),
            ],
        );
        assert!(!stderr.contains("Main") && !stderr.contains("stopping Middle"), "{stderr}");
    }
}

#[test]
fn a_stop_that_is_cut_short_does_not_hide_its_cause() {
    let site = probe(
        "[Middle]\nstart = 'fail'\n[Back]\nstop = 'hang'",
        &format!("{ONE}[limits]\ndrain_timeout = '300ms'"),
    );
    site.exec("all").wait().ends(1, &["`Middle` failed to start", "`drain_timeout`"]);
}

#[test]
fn a_call_from_outside_is_answered_before_the_node_ends() {
    let site = probe("", THREE);
    let [back] = site.start(["back"]);
    let call = harness::Process::spawn(
        site.command("call topology.toml Back.once")
            .arg(r#"{"job": {"sleep": 500, "token": "a"}}"#),
    );
    await_journal(&site, "began a");
    back.stop().ok();
    assert_has(&call.wait().ok(), &["back"]);
}

#[test]
fn the_node_ends_with_the_run_of_main() {
    probe("[Main]\nrun = 'return'", ONE).exec("all").wait().ends(0, &["stopping Back"]);
    probe("[Main]\nrun = 'fail'", ONE)
        .exec("all")
        .wait()
        .ends(1, &["stopping Back", "the `run` of `Main` failed: told to fail"]);
}

#[test]
fn two_nodes_can_each_need_the_other_to_start_and_to_drain() {
    let topology = ONE.replace("\"Middle\", ", "")
        + "[nodes.other]\naddress = 'localhost:<other>'\ncomponents = ['Middle']";
    let site = probe("[Main]\ncall_at_start = true\n[Middle]\ncall_at_start = true", &topology);
    let [all, _other] = site.start(["all", "other"]);
    let load = harness::Load::start(&site.address("web"), "/relay?sleep=20");
    all.stop().ok();
    assert!(
        load.outcomes()
            .iter()
            .flat_map(|outcome| &outcome.1)
            .all(|response| response.status == 200)
    );
}

#[test]
fn a_call_waits_for_a_peer_that_is_not_up_yet() {
    let site = probe("", THREE);
    let _front = site.start(["front"]);
    let late = site.get("/work?timeout=300").json();
    assert_has(
        late["error"].as_str().unwrap(),
        &["Back.work: no replica took the call", "node `back` at localhost:", "refused"],
    );
    assert_eq!(late["may_have_run"], false);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| served_by(&site, "/work"));
        let _back = site.start(["back"]);
        assert_eq!(waiting.join().unwrap(), "back");
    });
}

#[test]
fn a_component_takes_no_call_until_it_has_started_and_a_signal_ends_its_start() {
    let site = probe("[Back]\nstart = 'hang'", THREE);
    let (_front, back) = (site.start(["front"]), site.exec("back"));
    eventually("the caller knows why", || {
        site.get("/work?timeout=100&token=early").body.contains("on node `back` it is starting")
    });
    assert_eq!(
        (site.read("state/journal"), &status(&site)[2]["state"]),
        (String::new(), &"starting".into())
    );
    back.stop().ok();
}

#[test]
fn requests_in_flight_finish_and_stuck_connections_hold_nothing_up() {
    let site = probe("", THREE);
    let nodes = site.start(["front", "middle", "back"]);
    let mut stuck = ["web", "web", "front", "back", "admin"]
        .map(|port| TcpStream::connect(site.address(port)).unwrap());
    stuck[1].write_all(b"GET /work HTTP/1.1\r\nHo").unwrap();
    std::thread::scope(|scope| {
        let request = scope.spawn(|| served_by(&site, "/relay?sleep=700&token=a"));
        await_journal(&site, "began a");
        nodes.iter().for_each(|node| node.signal(Signal::TERM));
        assert_eq!(request.join().unwrap(), "back");
    });
    nodes.into_iter().for_each(|node| drop(node.wait().ok()));
}

#[test]
fn the_drain_is_cut_short_by_its_timeout_or_a_second_signal() {
    let [node] = probe("[Back]\nstop = 'hang'", &format!("{ONE}[limits]\ndrain_timeout = '300ms'"))
        .start(["all"]);
    node.stop()
        .ends(1, &["`drain_timeout` (300ms) has passed while waiting for the `stop` of `Back`"]);

    let [node] = probe("[Back]\nstop = 'hang'", &format!("{ONE}[limits]\ndrain_timeout = '1h'"))
        .start(["all"]);
    node.signal(Signal::TERM);
    node.wait_for("stopping Back");
    // Those of the first second count as one.
    eventually("it has given up", || {
        node.signal(Signal::TERM);
        node.log().contains("a second signal")
    });
    node.wait().ends(1, &[]);
}

#[test]
fn an_endless_response_is_cut_at_the_timeout_and_every_stop_hook_runs() {
    let site = probe("[Middle]\nstop = 'hang'", &format!("{ONE}[limits]\ndrain_timeout = '300ms'"));
    let [node] = site.start(["all"]);
    let mut events = TcpStream::connect(site.address("web")).unwrap();
    events.write_all(b"GET /events HTTP/1.1\r\nhost: localhost\r\n\r\n").unwrap();
    events.read_exact(&mut [0; 12]).unwrap();
    node.signal(Signal::TERM);
    let mut rest = String::new();
    events.read_to_string(&mut rest).unwrap();
    assert!(!rest.ends_with("\r\n0\r\n\r\n"), "the stream looks complete");
    node.wait().ends(
        1,
        &[
            "stopping Main",
            "stopping Middle",
            "its time was up",
            "stopping Back",
            "`drain_timeout`",
        ],
    );
}

#[test]
fn exec_becomes_the_app_and_a_port_in_use_is_named() {
    let site = probe("", ONE);
    let [node] = site.start(["all"]);
    assert_eq!(site.get("/work").json()[0]["pid"], node.pid());
    node.stop().ok();

    let _taken = TcpListener::bind(site.address("web")).unwrap();
    site.exec("all").wait().ends(
        1,
        &[&format!(
            "node `all` cannot listen on localhost:{} for listener `web`",
            site.port("web")
        )],
    );
}

#[test]
fn a_singleton_waits_until_its_release_is_live_and_the_other_has_let_go() {
    let topology =
        |port| format!("{ONE}[nodes.t]\naddress = 'localhost:<{port}>'\ncomponents = ['Timer']");
    let site = probe("args = ['timer']", &topology("old"));
    site.write("new.toml", &topology("new"));
    site.write("live", "old\n");
    let old = site.spawn("exec weaver.toml topology.toml t --id old --live-file live");
    await_journal(&site, "timer on old");
    let new = site.spawn("exec weaver.toml new.toml t --id new --live-file live");
    new.wait_for(" ready ");
    site.write("live", "new\n");
    new.wait_for("will run once another process lets go");
    old.stop().ok();
    await_journal(&site, "timer on new");
    assert_eq!(site.read("state/journal"), "timer on old\ntimer off old\ntimer on new\n");
}

#[test]
fn a_slow_start_names_what_it_waits_for_and_ends_at_its_timeout() {
    let site =
        probe("[Back]\nstart = 'hang'", &format!("limits.start_timeout = '6s'\n{}", crate::ONE));
    site.exec("all").wait().ends(
        1,
        &[
            "still starting after 5s, and waiting for the `start` of `Back`\n",
            "`start_timeout` (6s) has passed while waiting for the `start` of `Back`\n",
        ],
    );
}

#[test]
fn a_node_that_stops_tells_kept_connections_to_go_before_it_closes_them() {
    let site = probe("", crate::ONE);
    let [node] = site.start(["all"]);
    let (mut kept, address) = (harness::http::KeptConnection::default(), site.address("web"));
    let mut ask = || kept.get(&address, "/work").unwrap().header("connection") == Some("close");
    assert!(!ask());
    node.signal(harness::Signal::TERM);
    harness::eventually("the client is told to go", ask);
    node.wait().ok();
}
