//! What OpenTelemetry and W3C's trace context ask of an exporter, against a collector of the test's own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use harness::{Process, Site, assert_has, http};
use opentelemetry_proto::tonic::metrics::v1::{MetricsData, metric, number_data_point};
use opentelemetry_proto::tonic::trace::v1::{Span, TracesData};
use prost::Message;

use crate::{ONE, THREE, probe};

const PARENT: &str = "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

struct Collector(TcpListener);

/// An export that waits for its answer.
struct Export(TcpStream, Vec<u8>);

impl Collector {
    fn new() -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).map(|()| Self(socket)).unwrap()
    }

    /// Starts a node that exports this one signal here, and does so often.
    fn node(&self, site: &Site, node: &str, signal: &str, more: &[(&str, &str)]) -> Process {
        let mut exec = site.command(&format!("exec weaver.toml topology.toml {node}"));
        exec.env(
            format!("OTEL_EXPORTER_OTLP_{signal}_ENDPOINT"),
            format!("http://{}", self.0.local_addr().unwrap()),
        );
        let delays =
            ["OTEL_BSP_SCHEDULE_DELAY", "OTEL_BLRP_SCHEDULE_DELAY", "OTEL_METRIC_EXPORT_INTERVAL"];
        exec.envs(delays.map(|name| (name, "20"))).env("OTEL_EXPORTER_OTLP_TIMEOUT", "0");
        let node = Process::spawn(exec.envs(more.iter().copied()));
        node.wait_for(" ready ");
        node
    }

    fn next(&self) -> Export {
        let mut stream =
            BufReader::new(harness::wait_for("an export has come", || self.0.accept().ok()).0);
        let head: Vec<String> =
            (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let mut body = vec![
            0;
            head.iter()
                .find_map(|line| line.strip_prefix("content-length: "))
                .unwrap()
                .parse()
                .unwrap()
        ];
        stream.read_exact(&mut body).unwrap();
        Export(stream.into_inner(), body)
    }

    fn spans(&self) -> Vec<Span> {
        let data = TracesData::decode(&*self.next().answer("200 OK", b"")).unwrap();
        data.resource_spans
            .into_iter()
            .flat_map(|all| all.scope_spans)
            .flat_map(|all| all.spans)
            .collect()
    }
}

impl Export {
    /// Gives the request's body.
    fn answer(mut self, head: &str, body: &[u8]) -> Vec<u8> {
        let head = format!(
            "HTTP/1.1 {head}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        self.0.write_all(&[head.as_bytes(), body].concat()).unwrap();
        self.1
    }
}

#[test]
fn an_export_is_tried_again_no_sooner_than_asked_and_every_loss_is_told() {
    let (site, collector) = (probe("", ONE), Collector::new());
    let node = collector.node(&site, "all", "LOGS", &[("OTEL_EXPORTER_OTLP_COMPRESION", "gzip")]);
    node.wait_for("does not know the variable OTEL_EXPORTER_OTLP_COMPRESION");
    for (head, least) in [("503 Away", 1), ("429 Busy\r\nretry-after: 5", 5)] {
        let (export, answered) = (collector.next(), Instant::now());
        export.answer(head, b"");
        let again = collector.next();
        assert!(answered.elapsed() >= Duration::from_secs(least));
        // One entry is rejected, with the text "too old".
        let sent = again.answer("200 OK", b"\x0a\x0b\x08\x01\x12\x07too old");
        assert!(least > 1 || String::from_utf8_lossy(&sent).contains("COMPRESION"));
        site.get("/work?log=more");
    }
    node.wait_for("dropped logs: the collector rejected some: too old");

    let slow = collector.next();
    site.get(&format!("/work?times=800&log={}", "x".repeat(4000)));
    slow.answer("200 OK", b"");
    node.wait_for("some logs were lost before they could be exported");
    assert!(!node.log().contains("did not answer in time"));
}

#[test]
fn deltas_add_up_to_the_total_though_an_export_fails() {
    let (site, collector) = (probe("", ONE), Collector::new());
    let delta = [("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "Delta")];
    let _node = collector.node(&site, "all", "METRICS", &delta);
    let logged = |body: Vec<u8>| {
        let mut data = MetricsData::decode(&*body).unwrap();
        let mut all = data.resource_metrics.remove(0).scope_metrics.remove(0).metrics.into_iter();
        let Some(metric::Data::Sum(sum)) = all.find(|own| own.name == "probe_logged")?.data else {
            panic!()
        };
        assert_eq!(sum.aggregation_temporality, 1);
        let Some(number_data_point::Value::AsDouble(value)) = sum.data_points[0].value else {
            panic!()
        };
        Some(value)
    };
    let mut total = 0.0;
    for answer in ["200 OK", "503 Away", "200 OK", "200 OK"] {
        let export = collector.next();
        site.get("/work?times=3&log=a");
        let value = logged(export.answer(answer, b""));
        total += value.filter(|_| answer == "200 OK").unwrap_or(0.0);
    }
    total += logged(collector.next().answer("200 OK", b"")).unwrap();
    assert_eq!(total, 12.0);
}

#[test]
fn tracestate_is_passed_on_and_is_not_metadata() {
    let (site, collector) = (probe("", THREE), Collector::new());
    let (_front, _back) = (site.start(["front"]), collector.node(&site, "back", "TRACES", &[]));
    let get = |path: &str, parent| {
        let headers = [parent, "tracestate: a=1 , ,b=2", "tracestate: c=3"];
        http::request(site.address("web"), &format!("GET {path}"), &headers, "").unwrap().body
    };
    assert_eq!(get("/context", PARENT), r#"["a=1,b=2,c=3",0]"#);
    assert_eq!(get("/context", "traceparent: nonsense"), "[null,0]");
    get("/work", PARENT);
    assert_eq!(collector.spans()[0].trace_state, "a=1,b=2,c=3");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_samples_nothing_is_not_overruled_by_a_client_or_a_peer() {
    for (sampler, spans) in [("always_off", 0), ("parentbased_always_off", 2)] {
        let site = probe(&format!("env = ['OTEL_TRACES_SAMPLER={sampler}']"), THREE);
        site.write(
            "topology.toml",
            &site
                .read("topology.toml")
                .replace("[nodes.front]", "[nodes.front]\nenv = ['OTEL_TRACES_SAMPLER=always_on']"),
        );
        let _nodes = site.start(["front", "back"]);
        assert_has(&site.get("/work").body, &["back"]);
        let back = "back".parse().unwrap();
        let channel = weavelet_wire::transport::dial::Channel::connect(
            site.address("back").parse().unwrap(),
            &back,
            None,
        )
        .await
        .unwrap();
        let mut headers = tonic::metadata::MetadataMap::new();
        headers.insert("traceparent", PARENT["traceparent: ".len()..].parse().unwrap());
        drop(channel.call("probe::Back", "settings", "{}", headers).await.unwrap());
        let recorded =
            channel.ask(&weavelet_wire::operator::control::GetSpans { from: 0 }).await.unwrap();
        assert_eq!(recorded.items.len(), spans);
    }
}
