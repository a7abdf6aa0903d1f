//! Metrics, logs, calls, profiles and the dashboard's server.

use std::process::Stdio;

use harness::{Load, Output, Site, assert_has, eventually, http};
use serde_json::Value;

use crate::{ONE, THREE, call, probe};

#[test]
fn calls_are_counted_once_at_the_caller_and_requests_by_route() {
    let site = probe("", THREE);
    let [_front, middle, _back] = site.start(["front", "middle", "back"]);
    for path in ["/relay", "/relay?fail=true", "/work?log=a%22b%5C%0Ac", "/no/such/page"] {
        site.get(path);
    }
    assert_eq!(site.get("/debug/weaver/healthz").body, "OK\n");
    let (scraped, labels) = (
        http::get(site.address("admin"), "/metrics").unwrap().body,
        r#"{caller="Main",component="Middle",method="relay",remote="true"}"#,
    );
    let of_calls = [
        "count",
        "error_count",
        "latency_micros_count",
        "bytes_request_count",
        "bytes_reply_count",
    ]
    .into_iter()
    .zip([2, 1, 2, 2, 2]);
    of_calls.for_each(|(name, value)| {
        assert_has(&scraped, &[&format!("serviceweaver_method_{name}{labels} {value}\n")])
    });
    let others = [
        "process_resident_memory_bytes ",
        "serviceweaver_http_error_count{route=\"/{method}\",status=\"502\"} 1\n",
        "serviceweaver_http_request_count{route=\"/{method}\"} 3\n",
        "serviceweaver_http_request_count{route=\"unmatched\"} 1\n",
        "serviceweaver_peer_replicas_up{peer=\"back\"",
    ];
    assert_has(&scraped, &others);

    middle.stop().ok();
    let all = site.weaver("metrics topology.toml");
    assert_has(&all.stderr, &["node `middle`"]);
    assert_has(
        &all.ok(),
        &[
            "probe_logged{node=\"back\"",
            r#"text="a\"b\\\nc"} 1"#,
            "serviceweaver_method_count{node=\"front\"",
        ],
    );
}

fn query(site: &Site, args: &str, query: &str) -> Vec<Value> {
    let found = Output::of(site.command(&format!("logs {args} --format json")).arg(query)).ok();
    found.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn logs_are_merged_queried_followed_and_read_back() {
    let site = probe("", THREE);
    let [_front, _middle, back] = site.start(["front", "middle", "back"]);
    let parent = "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-00";
    http::request(site.address("web"), "GET /relay?log=a+timeout%0A%1B[2J&user=42", &[parent], "")
        .unwrap();
    site.get("/relay?log=a+timeout&user=7");

    let found = query(
        &site,
        "topology.toml",
        r#"level == "error" && msg.contains("timeout") && attrs["user"] == "42""#,
    );
    let fields = ["app", "deployment", "node", "component", "trace_id"]
        .map(|name| found[0][name].as_str().unwrap());
    assert_eq!(
        (found.len(), fields),
        (1, ["probe", "default", "back", "Back", "0af7651916cd43dd8448eb211c80319c"])
    );
    assert_has(found[0]["source"].as_str().unwrap(), &["back.rs:"]);
    back.wait_for(r"a timeout\n\u{1b}[2J user=42");

    let (own, all) = (
        query(&site, "topology.toml", "true"),
        query(&site, "topology.toml --system", r#"time > now - duration("1h")"#),
    );
    assert!(
        own.len() == 5 && all.len() > 5 && all.is_sorted_by_key(|entry| entry["time"].as_str())
    );
    site.write(
        "saved.json",
        &(site.weaver("logs topology.toml --format json").ok() + "a stray line\n"),
    );
    assert_eq!(query(&site, "--file saved.json", r#"node == "middle""#).len(), 1);
    for (bad, message) in [
        ("levle == 'x' && false", "did you mean `level`"),
        ("msg ==", "not valid CEL"),
        ("msg", "true or false"),
        ("node == 'a' && level == 'ERROR'", "did you mean `error`"),
        ("attrs['user'] > 3", "attributes are text"),
    ] {
        Output::of(site.command("logs topology.toml").arg(bad)).ends(2, &[message]);
    }

    let following = site.spawn("logs topology.toml --follow");
    following.wait_for("user=7");
    back.stop().ok();
    following.wait_for("warning: node `back`");
    let _back = site.start(["back"]);
    site.get("/work?log=later");
    assert_eq!(following.wait_for("later").log().matches("user=7").count(), 1);
}

#[test]
fn a_failure_is_logged_unless_rust_log_is_off() {
    let log = |filter: &str| {
        let config = format!("env = ['RUST_LOG={filter}']\n[Middle]\nstart = 'fail'");
        let stderr = probe(&config, ONE).exec("all").wait().ends(1, &[]);
        ["starting Back", "`Middle` failed to start"].map(|line| stderr.contains(line))
    };
    assert_eq!(
        ["", "probe=debug", "inof", "probe=loud", "off"].map(log),
        [[true, true], [true, true], [false, true], [false, true], [false, false]]
    );
}

#[test]
fn rust_log_filters_and_a_stalled_reader_blocks_no_call() {
    let site = probe("env = ['RUST_LOG=error', 'WEAVER_LOG_FORMAT=json']", ONE);
    let mut node =
        site.command("exec weaver.toml topology.toml all").stderr(Stdio::piped()).spawn().unwrap();
    let checks = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        site.settle();
        assert_eq!(site.get(&format!("/work?times=3000&log={}", "x".repeat(4000))).status, 200);
        assert_has(
            &site.weaver("metrics topology.toml dropped").ok(),
            &["serviceweaver_log_dropped_count{"],
        );
    }));
    node.kill().unwrap();
    let written = String::from_utf8(node.wait_with_output().unwrap().stderr).unwrap();
    checks.unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(written.lines().next().unwrap()).unwrap()["level"],
        "error"
    );
}

#[test]
fn a_method_can_be_called_from_outside() {
    let site = Site::new("collatz", "", &harness::shipped("collatz/three-nodes.toml"));
    let _nodes = site.start(["front", "odd", "even"]);
    assert_eq!(call(&site, "Odd.step", r#"{"x": 7}"#).ok(), "22\n");
    call(&site, "Odd.step", r#"{"x": 8}"#).ends(1, &[r#"returned the error {"WrongParity":8}"#]);
    call(&site, "Od.step", "{}").ends(2, &["did you mean `Odd`"]);
    for (method, arguments) in [
        ("Odd.stp", "{}"),
        ("Odd.step", "{}"),
        ("Odd.step", r#"{"y": 7}"#),
        ("Odd.step", r#"{"x": "7"}"#),
        ("Odd.step", "7"),
    ] {
        call(&site, method, arguments).ends(2, &["step(x: u64) -> Result<u64, StepError>"]);
    }

    let site = probe("", ONE);
    let _all = site.start(["all"]);
    assert_has(
        &site.weaver(r#"call topology.toml Back.work {"job":{}} --metadata user=ann"#).ok(),
        &[r#""user":"ann""#],
    );
    site.weaver(r#"call topology.toml Back.work {"job":{"sleep":9000}} --timeout 100ms"#)
        .ends(1, &["deadline"]);
}

#[test]
fn profiles_of_all_nodes_are_merged() {
    let site = probe("", THREE);
    let _nodes = site.start(["front", "back"]);
    let _load = Load::start(&site.address("web"), "/work?spin=20");
    site.weaver("profile topology.toml --duration 1s --out cpu.svg")
        .ends(0, &["warning: node `middle`"]);
    assert_has(&site.read("cpu.svg"), &["<svg", "probe::back::spin_for"]);
    site.weaver("profile topology.toml --type heap").ends(1, &["--features heap-profile"]);
}

#[test]
fn the_dashboard_is_read_only_and_checks_the_host_and_its_token() {
    let site = probe("", THREE);
    let _nodes = site.start(["front", "back"]);
    let dashboard = site.spawn(&format!("dashboard topology.toml --port {}", site.port("page")));
    let root = dashboard.printed_path();
    let status = |line: &str, host: &str| {
        http::request(site.address("page"), line, &[&format!("Host: {host}")], "").unwrap().status
    };
    assert_eq!(
        [
            status(&format!("GET {root}"), "localhost:1"),
            status(&format!("GET {root}state.json"), "evil.example"),
            status(&format!("POST {root}"), "localhost"),
            status("GET /", "localhost"),
            status("GET /state.json", "localhost"),
            status(&format!("GET /{}/state.json", "0".repeat(32)), "localhost"),
        ],
        [200, 403, 405, 403, 403, 403]
    );

    let _load = Load::start(&site.address("web"), "/work");
    eventually("it has rates and a trace", || {
        let state = http::get(site.address("page"), &format!("{root}state.json")).unwrap().json();
        assert_eq!(state["replicas"][1]["state"], "down");
        state["calls"][0]["rate"].as_f64() > Some(0.0)
            && state["traces"][0].as_array().is_some_and(|spans| spans.len() == 3)
    });
}

#[test]
fn a_gauge_is_read_at_each_scrape_and_a_callback_that_hangs_holds_up_nothing() {
    let site = probe("args = ['gauges']", crate::THREE);
    let _nodes = site.start(["front", "middle", "back"]);
    let scrape = || harness::http::get(site.address("admin"), "/metrics").unwrap().body;
    assert!(scrape().contains("\nprobe_broken 0\n"));
    for _ in 0..3 {
        harness::eventually("it has been read twice", || scrape().contains("\nprobe_scrapes 2\n"));
    }
    assert_eq!(site.get("/relay").status, 200);
}

#[test]
fn a_graph_can_be_cut_to_one_component_and_what_it_needs() {
    let site = probe("", crate::THREE);
    let graph =
        site.weaver("graph weaver.toml topology.toml --component Middle --format mermaid").ok();
    assert_has(&graph, &["node middle", "node back", "c0_1 --> c1_2"]);
    assert!(!graph.contains("Main") && !graph.contains("front"));
    site.weaver("graph weaver.toml --component Midle").ends(2, &["did you mean `Middle`"]);
}
