//! Streams and calls to each replica, between processes that crash and stop.

use harness::{Process, Signal, Site, assert_has, eventually};

use crate::{await_journal, call, probe};

const TOPOLOGY: &str = r#"
nodes.rest = { address = "localhost:<rest>", components = ["Main", "Middle", "Back"], listeners.web = "localhost:<web>" }
nodes.reader = { address = "localhost:<reader>", components = ["Reader"] }
nodes.f1 = { address = "localhost:<f1>", components = ["Feed"] }
nodes.f2 = { address = "localhost:<f2>", components = ["Feed"] }
"#;
const ENDLESS: &str = r#"{"end": 1000000000, "millis": 10}"#;

fn feeds(limits: &str) -> Site {
    probe("args = ['feeds']", &format!("{TOPOLOGY}{limits}"))
}

fn spawn_call(site: &Site, method: &str, arguments: &str) -> Process {
    Process::spawn(site.command("call topology.toml").args([method, arguments]))
}

#[test]
fn weaver_call_prints_a_line_for_each_item_and_takes_an_array_for_a_stream() {
    let site = feeds("limits.call_timeout = '2s'");
    let _nodes = site.start(["f1", "reader"]);
    assert_eq!(call(&site, "Reader.count", r#"{"end": 3, "millis": 900}"#).ok(), "0\n1\n2\n");
    assert_eq!(call(&site, "Feed.absorb", r#"{"blocks": [[1, 2], [3]], "millis": 0}"#).ok(), "3\n");
    let metrics = || site.weaver("metrics topology.toml stream").stdout;
    assert_has(
        &metrics(),
        &["serviceweaver_stream_item_count", r#"method="count",remote="true"} 3"#],
    );
}

#[test]
fn a_stream_that_is_cut_ends_with_an_error_and_is_not_begun_again() {
    for (signal, cause) in [(Signal::KILL, "the stream was cut"), (Signal::STOP, "no sign of life")]
    {
        let site = feeds("");
        let [f1] = site.start(["f1"]);
        let _reader = site.start(["reader"]);
        let following = spawn_call(&site, "Reader.count", ENDLESS);
        following.wait_for("\n3\n");
        let _f2 = site.start(["f2"]);
        f1.signal(signal);
        following.wait().ends(1, &[cause, "call again"]);
        assert!(!site.read("state/journal").contains("count on f2"));
    }
}

#[test]
fn a_drain_ends_open_streams_with_an_error_and_exits_0() {
    // The first two are each end of a stream that flows. The last has a reader that has stalled.
    let stalled = r#"{"count": 1000000, "size": 65536, "millis": 600000}"#;
    for (node, method, arguments) in [
        ("f1", "Reader.count", ENDLESS),
        ("reader", "Reader.count", ENDLESS),
        ("f1", "Reader.download", stalled),
    ] {
        let site = feeds("");
        let [f1, reader] = site.start(["f1", "reader"]);
        let following = spawn_call(&site, method, arguments);
        await_journal(&site, if arguments == ENDLESS { "count on f1" } else { "download open" });
        let (stopping, _other) = if node == "f1" { (f1, reader) } else { (reader, f1) };
        stopping.stop().ok();
        if arguments == ENDLESS {
            following.wait().ends(1, &[&format!("node `{node}` is stopping"), "call again"]);
        }
    }
}

#[test]
fn a_drain_ends_an_upload_at_either_end() {
    for node in ["f1", "reader"] {
        let site = feeds("limits.drain_timeout = '2s'");
        let [f1, reader] = site.start(["f1", "reader"]);
        let sending = spawn_call(
            &site,
            "Reader.upload",
            r#"{"count": 1000000000, "size": 1000, "millis": 0}"#,
        );
        await_journal(&site, "reading on f1");
        let (stopping, _other) = if node == "f1" { (f1, reader) } else { (reader, f1) };
        stopping.stop().ok();
        sending.wait().ends(1, &[&format!("node `{node}` is stopping")]);
    }
}

#[test]
fn an_upload_that_fits_within_the_drain_timeout_is_not_cut() {
    let site = feeds("");
    let [f1, _reader] = site.start(["f1", "reader"]);
    let sending = spawn_call(&site, "Reader.trickle", r#"{"bytes": 30}"#);
    await_journal(&site, "reading on f1");
    f1.stop().ok();
    assert_eq!(sending.wait().ok(), "30\n");
}

#[test]
fn a_thousand_stalled_streams_share_a_budget_and_take_no_room_from_replies() {
    let topology = TOPOLOGY
        .replace(r#", "Back"]"#, r#", "Reader"]"#)
        .replace(r#"["Feed"]"#, r#"["Feed", "Back"]"#);
    let site = probe("args = ['feeds']", &topology);
    let nodes = site.start(["f1", "rest"]);
    call(&site, "Reader.stall", r#"{"streams": 1000}"#).ok();
    let answers = site.get("/blob?size=1&reply=50000&times=300").json();
    assert_eq!(answers.as_array().unwrap().iter().find(|answer| answer[0] != 50_000), None);
    let memory = nodes.each_ref().map(|node| node.kibibytes("RssAnon") >> 10);
    assert!(memory.iter().all(|&mebibytes| mebibytes < 256), "{memory:?}");
}

#[test]
fn a_reader_that_goes_cancels_the_whole_chain() {
    let site = feeds("");
    let _nodes = site.start(["f1", "reader"]);
    let following = spawn_call(&site, "Reader.count", r#"{"end": 2, "millis": 600000}"#);
    await_journal(&site, "count on f1");
    drop(following);
    await_journal(&site, "count dropped");
}

#[test]
fn an_upload_is_sent_again_only_if_none_of_it_was_read() {
    let attempt = |arguments: &str, sign: &str| {
        let site = feeds("");
        let [f1, _reader] = site.start(["f1", "reader"]);
        let sending = spawn_call(&site, "Reader.upload", arguments);
        await_journal(&site, sign);
        f1.freeze();
        let _f2 = site.start(["f2"]);
        drop(f1);
        (sending.wait(), site.read("state/journal"))
    };
    let (unread, _) = attempt(r#"{"count": 5, "size": 1000, "millis": 3000}"#, "absorb on f1");
    assert_eq!(unread.ok(), "5000\n");
    let (read, journal) =
        attempt(r#"{"count": 1000000000, "size": 1000, "millis": 0}"#, "reading on f1");
    read.ends(1, &["the connection to node `f1` broke"]);
    assert!(!journal.contains("on f2"));
}

#[test]
fn a_stalled_reader_holds_up_no_other_call_and_open_streams_are_bounded() {
    let site = feeds("limits.max_calls = 2");
    let [f1, reader] = site.start(["f1", "reader"]);
    let memory = || [&f1, &reader].map(|node| node.kibibytes("RssAnon"));
    let before = memory();
    let _stalled = spawn_call(
        &site,
        "Reader.download",
        r#"{"count": 1000000, "size": 65536, "millis": 600000}"#,
    );
    await_journal(&site, "download open");
    // Larger than a frame, and larger than the window.
    for size in [200_000, 3_000_000] {
        let arguments = format!(r#"{{"count": 3, "size": {size}, "millis": 0}}"#);
        assert_eq!(call(&site, "Reader.download", &arguments).ok(), format!("{}\n", 3 * size));
    }
    assert!(memory().iter().zip(before).all(|(after, before)| *after < before + (32 << 10)));

    let second = spawn_call(&site, "Feed.count", ENDLESS);
    second.wait_for("\n1\n");
    call(&site, "Reader.count", ENDLESS).ends(1, &["2 open streams (`max_calls`)"]);
    assert_eq!(call(&site, "Reader.owner", r#"{"key": ""}"#).ok(), "\"f1\"\n");
}

#[test]
fn the_list_of_replicas_is_whole_when_run_begins_and_a_call_goes_to_its_own() {
    let site = feeds("");
    site.write("topology.toml", &TOPOLOGY.replace(r#"["Reader"]"#, r#"["Reader", "Feed"]"#));
    let [f1, _f2] = site.start(["f1", "f2"]);
    let [reader] = site.start(["reader"]);
    let places = ["f1", "f2", "reader"].map(|node| format!(" {node}@Some({})", site.port(node)));
    assert_has(&reader.wait_for("replicas:").log(), &[&format!("replicas:{}.", places.concat())]);

    let asking = spawn_call(&site, "Reader.ask_each", "{}");
    await_journal(&site, "listed");
    drop(f1);
    reader.wait_for(&format!("node `f1` at localhost:{} is away", site.port("f1")));
    site.write("state/go", "");
    assert_has(&asking.wait().ok(), &["the replica on node `f1`", "is gone", r#""f2","reader"]"#]);
    assert_eq!(call(&site, "Reader.ask_each", "{}").ok(), "[\"f2\",\"reader\"]\n");
}

#[test]
fn weaver_call_follows_a_routing_key_or_calls_all() {
    let site = feeds("");
    let [f1, _f2] = site.start(["f1", "f2"]);
    let _reader = site.start(["reader"]);
    let owners = |method| -> Vec<String> {
        (0..24).map(|key| call(&site, method, &format!(r#"{{"key": "{key}"}}"#)).ok()).collect()
    };
    let routed = owners("Reader.owner");
    assert!(routed.iter().any(|owner| *owner != routed[0]));
    assert_eq!(owners("Feed.owner"), routed);

    let all = || site.weaver(r#"call topology.toml Feed.owner {"key":""} --all"#);
    let line = |node| {
        format!(
            r#"{{"node":"{node}","address":"localhost:{}","result":"{node}"}}"#,
            site.port(node)
        )
    };
    let mut lines: Vec<String> = all().ok().lines().map(str::to_owned).collect();
    lines.sort();
    assert_eq!(lines, [line("f1"), line("f2")]);
    drop(f1);
    eventually("f1 is missed", || all().code == Some(1));
    assert_eq!(all().stdout.trim(), line("f2"));
    all().ends(1, &["node `f1`", "has missed the call"]);
}
