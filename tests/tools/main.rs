//! Holds Weaver against the real programs that it is meant to work with. `tests/tools/run` runs it.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod acme;
mod browser;
mod compose;
mod otlp;
mod pem;

use std::process::Command;

use harness::{Output, Process, Site, assert_has, eventually, http, shipped};
use serde_json::json;
use weavelet_wire::operator::control::Concern;

const THREE: &str = r#"
nodes.front = { address = "localhost:<front>", components = ["Main"], listeners.web = "localhost:<web>", admin = "localhost:<a>" }
nodes.middle = { address = "localhost:<middle>", components = ["Middle"], admin = "localhost:<b>" }
nodes.back = { address = "localhost:<back>", components = ["Back"], admin = "localhost:<c>" }
"#;

fn python(site: &Site, script: &str) -> Command {
    let mut python = site.program("python3");
    python.arg("-u").arg(harness::root().join("tests/tools").join(script));
    python
}

#[test]
fn prometheus_scrapes_a_running_deployment() {
    let site = Site::new("probe", "name = 'a $1 \"b\"'", THREE);
    let _nodes = site.start(["front", "middle", "back"]);
    ["/relay", "/relay", "/work?log=a%22%5C%0Ab"].iter().for_each(|path| drop(site.get(path)));
    site.weaver("render prometheus weaver.toml topology.toml --out .").ok();
    site.write("prometheus.yml", &site.read("prometheus.yml").replace("15s", "1s"));
    let _prometheus = Process::spawn(site.program("prometheus").args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={}", site.address("prometheus")),
    ]));
    let queries = [
        (r#"sum(up{app='a $1 "b"'})"#, "3"),
        (
            r#"serviceweaver_method_count{node="middle",caller="Middle",component="Back",method="work",remote="true"}"#,
            "2",
        ),
        (
            r#"histogram_quantile(0.5, serviceweaver_http_request_latency_micros_bucket) > bool 0"#,
            "1",
        ),
        (r#"probe_logged{text="a\"\\\nb"}"#, "1"),
    ];
    for (query, value) in queries {
        let path: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let answer =
            || http::get(site.address("prometheus"), &format!("/api/v1/query?query={path}")).ok();
        eventually(query, || {
            answer().is_some_and(|answer| {
                answer.status == 200 && answer.json()["data"]["result"][0]["value"][1] == value
            })
        });
    }
}

#[test]
fn each_rule_for_alerts_fires_for_its_own_trouble_and_none_while_all_is_well() {
    let site = Site::new("probe", "name = 'a \"b\"'", THREE);
    site.weaver("render prometheus weaver.toml topology.toml --out .").ok();
    Output::of(site.program("promtool").args(["check", "config", "prometheus.yml"])).ok();
    let labels = r#"app="a \"b\"",node="back",instance="h1:9100""#;
    let kinds = Concern::ALL.map(|(_, kind, _)| kind);
    let troubles = kinds.into_iter().chain(["down", "none"]);
    let tests = troubles.map(|trouble| {
        // The node is between two crashes at every other scrape.
        let values = |kind| if kind == trouble { "1 stale ".repeat(6) } else { "0x12".to_owned() };
        let concerns = kinds.map(|kind| (format!("serviceweaver_concern{{{labels},kind=\"{kind}\"}}"), values(kind)));
        let up = (format!("up{{{labels}}}"), format!("{}x12", u8::from(trouble != "down")));
        let series = concerns.into_iter().chain([up]);
        let series = series.map(|(series, values)| json!({ "series": series, "values": values.trim() }));
        let name = trouble.replace('_', "");
        let count = |filter: &str| format!("count(ALERTS{{alertstate='firing'{filter}}}) or vector(0)");
        let checks = [count(""), count(&format!(",alertname=~'(?i)weaver{name}'"))].map(|query| {
            let expected = json!([{ "labels": "{}", "value": u8::from(trouble != "none") }]);
            json!({ "expr": query, "eval_time": "5m", "exp_samples": expected })
        });
        json!({ "interval": "30s", "input_series": Vec::from_iter(series), "promql_expr_test": checks })
    });
    let file = json!({ "rule_files": ["weaver.rules.yml"], "tests": Vec::from_iter(tests) });
    site.write("tests.yml", &file.to_string());
    Output::of(site.program("promtool").args(["test", "rules", "tests.yml"])).ok();
}

#[test]
fn stock_grpcio_finds_and_calls_a_method_and_needs_the_operators_certificate() {
    for (tls, holders) in [("", &[""][..]), ("[tls]\ndir = 'pki'", &["operator", "front"])] {
        let site = Site::new("collatz", "", &(shipped("collatz/three-nodes.toml") + tls));
        site.weaver("certs topology.toml").ok();
        let _odd = site.start(["odd"]);
        for holder in holders {
            let said =
                Output::of(python(&site, "grpc_client.py").args([&site.address("9001"), *holder]))
                    .ok();
            let allowed = [
                "collatz.Odd",
                "22\n",
                "UNKNOWN {\"WrongParity\":8}",
                "INVALID_ARGUMENT",
                "step(x: u64)",
            ];
            assert_has(&said, if *holder == "front" { &["PERMISSION_DENIED"] } else { &allowed });
        }
    }
}

#[test]
fn the_manifests_fit_kubernetes_own_schemas() {
    let kube = "kube = { autoscale.max = 5, resources = { requests.cpu = '250m', limits.memory = '1Gi' }, volumes.'/state' = 'data' }";
    let cluster = "kube = { namespace = 'a', service_account = 'b', pull_secrets = ['c'], listeners.web = { service_type = 'NodePort', tls_secret = 'd' } }";
    let topology = format!(
        "id = 'V 1.0'\ntls.dir = 'pki'\n{cluster}\n{}",
        THREE.replace("admin = \"localhost:<c>\"", kube)
    );
    let site = Site::new("probe", "name = 'On: #1'\n[Back]\napi_key = { env = 'KEY' }", &topology);
    site.weaver("certs topology.toml").ok();
    site.weaver("render kube weaver.toml topology.toml --image example.com/probe:1 --out .").ok();
    let validate = || {
        Output::of(site.program("kubernetes-validate").args([
            "--strict",
            "release.yaml",
            "traffic.yaml",
        ]))
    };
    assert_has(&validate().ok(), &["configmap", "deployment", "horizontalpodautoscaler"]);
    site.write("release.yaml", &site.read("release.yaml").replace("readinessProbe", "readyProbe"));
    assert_ne!(validate().code, Some(0));
}

#[test]
fn users_text_stays_text_for_another_reader_of_yaml() {
    let read =
        "import json, yaml; print(json.dumps(next(yaml.safe_load_all(open('release.yaml')))))";
    let comments = [
        "# plain",
        "# ends in a space ",
        "#\ta\r\n\n\n",
        "# \u{85} \u{2028} \u{feff} ---",
        "# \u{2029}",
    ];
    for (id, comment) in ["on", "1e3", "0o17", "2026-01-02", "1_000"].into_iter().zip(comments) {
        let site = Site::new("probe", comment, &format!("id = '{id}'\n{THREE}"));
        site.weaver("certs topology.toml").ok();
        site.weaver("render kube weaver.toml topology.toml --image example.com/p:1 --out .").ok();
        let json = Output::of(site.program("python").args(["-c", read])).ok();
        let map: serde_json::Value = serde_json::from_str(&json).unwrap();
        assert_eq!(map["metadata"]["labels"]["app.kubernetes.io/version"], id);
        // Line ends are made alike when a file is read.
        assert_eq!(map["data"]["weaver.toml"], site.read("weaver.toml").replace("\r\n", "\n"));
    }
}

#[test]
fn a_heap_profile_shows_what_holds_memory() {
    let site = Site::new("probe", "", THREE);
    let _nodes = site.start(["front", "middle", "back"]);
    site.get("/work?hoard=50000000");
    site.weaver("profile topology.toml --type heap --out heap.svg").ok();
    assert_has(&site.read("heap.svg"), &["probe::back::hoard (50,"]);
}

#[test]
fn stock_grpcio_reads_a_stream() {
    let topology = THREE.replace(r#"["Back"]"#, r#"["Back", "Feed", "Reader"]"#);
    let site = Site::new("probe", "args = ['feeds']", &topology);
    let [back] = site.start(["back"]);
    let client = Process::spawn(python(&site, "grpc_stream.py").arg(site.address("back")));
    client.wait_for("endless\n0\n");
    back.stop().ok();
    assert_has(&client.wait().ok(), &["True\n0\n1\n2\nendless", "UNAVAILABLE", "call again"]);
}
