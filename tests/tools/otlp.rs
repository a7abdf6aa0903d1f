//! Export by OTLP, to a receiver that is built on the official protobuf definitions.

use harness::{Process, Site, http};
use serde_json::Value;

use crate::{THREE, python};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

fn run_one_request(site: &Site, variables: &[(&str, &str)]) {
    let nodes = ["front", "middle", "back"].map(|node| {
        let mut exec = site.command(&format!("exec weaver.toml topology.toml {node}"));
        // So long that only the flush at the exit can export anything.
        let delays =
            ["OTEL_BSP_SCHEDULE_DELAY", "OTEL_BLRP_SCHEDULE_DELAY", "OTEL_METRIC_EXPORT_INTERVAL"];
        Process::spawn(
            exec.envs(variables.iter().copied()).envs(delays.map(|name| (name, "9000000"))),
        )
    });
    site.settle();
    let parent = format!("traceparent: 00-{TRACE}-b7ad6b7169203331-01");
    assert_eq!(
        http::request(site.address("web"), "GET /relay?log=hello", &[&parent], "").unwrap().status,
        200
    );
    nodes.into_iter().for_each(|node| drop(node.stop().ok()));
}

#[test]
fn one_request_gives_one_trace_over_three_nodes() {
    for protocol in ["grpc", "http/protobuf"] {
        let site = Site::new("probe", "", THREE);
        harness::https::Authority::default().issue(&site, 90);
        let receiver = Process::spawn(python(&site, "otlp_receiver.py").arg(protocol));
        let port = receiver.wait_for("listening").log().split(' ').next().unwrap().to_owned();
        let endpoint = format!("https://127.0.0.1:{port}");
        run_one_request(
            &site,
            &[
                ("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint),
                ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
                ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
                ("OTEL_EXPORTER_OTLP_CERTIFICATE", "ca.pem"),
                ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", "web.pem"),
                ("OTEL_EXPORTER_OTLP_CLIENT_KEY", "web.key"),
            ],
        );
        let received: Vec<Value> = receiver
            .stop()
            .stdout
            .lines()
            .skip(1)
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();

        let spans: Vec<&Value> = received.iter().filter(|item| item["span"].is_string()).collect();
        let child_of = |id: &Value| {
            spans.iter().copied().find(|span| span["parent"] == *id && span["trace"] == TRACE)
        };
        let chain = std::iter::successors(child_of(&"b7ad6b7169203331".into()), |span| {
            child_of(&span["id"])
        });
        let chain: Vec<String> = chain
            .map(|span| format!("{} {}", span["service"], span["span"]).replace('"', ""))
            .collect();
        assert_eq!(
            chain,
            [
                "front GET /{method}",
                "front Middle.relay",
                "middle Middle.relay",
                "middle Back.work",
                "back Back.work"
            ]
        );
        assert_eq!(spans.len(), 5);
        assert!(received.iter().any(|item| item["log"] == "hello"
            && item["trace"] == TRACE
            && item["service"] == "back"));
        assert!(
            received.iter().any(|item| item["metric"] == "serviceweaver_method_latency_micros"
                && item["service"] == "middle")
        );
    }
}

#[test]
fn a_collector_that_never_answers_stops_nothing() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = format!("http://{}", silent.local_addr().unwrap());
    silent.set_nonblocking(true).unwrap();
    let site = Site::new("probe", "", THREE);
    run_one_request(
        &site,
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint), ("OTEL_SDK_DISABLED", "true")],
    );
    assert!(silent.accept().is_err());
    run_one_request(
        &site,
        &[("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint), ("OTEL_EXPORTER_OTLP_TIMEOUT", "9000000")],
    );
    assert!(silent.accept().is_ok());
}
