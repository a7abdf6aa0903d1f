//! Keeps what the page shows up to date.

use std::collections::{BTreeMap, VecDeque};

use serde_json::{Value, json};
use weavelet_wire::operator::control::{GetLogs, GetSpans};
use weavelet_wire::operator::telemetry::{LogEntry, Span};

use super::rates::Rates;
use crate::commands::status;
use crate::fleet::traffic::Reading;
use crate::fleet::{Fleet, Follower};

const LOGS: usize = 1000;
const TRACES: usize = 25;
const SPANS_OF_A_TRACE: usize = 500;

pub(super) struct Watcher {
    fleet: Fleet,
    rates: Rates,
    followers: (Follower, Follower),
    logs: Vec<LogEntry>,
    /// Oldest first.
    traces: VecDeque<Vec<Span>>,
    /// For each node, its components as last seen, so that one that is down keeps its place.
    components: BTreeMap<String, Value>,
}

impl Watcher {
    pub(super) fn new(fleet: Fleet) -> Self {
        let written = fleet.topology.nodes.iter().map(|node| {
            let names = node
                .components
                .iter()
                .map(|name| json!({ "name": name.rsplit('/').next(), "calls": [] }));
            (node.name.to_string(), names.collect())
        });
        let (rates, followers, logs, traces) = Default::default();
        Self { components: written.collect(), fleet, rates, followers, logs, traces }
    }

    /// The page's state, as JSON.
    pub(super) async fn look(&mut self) -> String {
        let replicas = self.fleet.replicas().await;
        let (metrics, (logs, _), (spans, _)) = tokio::join!(
            Reading::take(&replicas),
            self.followers.0.next(&replicas, |from| GetLogs { from }, false),
            self.followers.1.next(&replicas, |from| GetSpans { from }, false),
        );
        self.rates.record(metrics);
        self.logs.extend(logs);
        self.logs.sort_by_key(|entry| entry.time);
        self.logs.drain(..self.logs.len().saturating_sub(LOGS));
        self.add_spans(spans);

        let replicas = replicas.iter().map(|replica| {
            let mut json = status::as_json(replica);
            let known = self.components.entry(replica.node.to_string()).or_default();
            match json.get("components") {
                Some(components) => *known = components.clone(),
                None => json["components"] = known.clone(),
            }
            json
        });
        let replicas: Vec<Value> = replicas.collect();
        json!({ "replicas": replicas, "calls": self.rates.by_edge(), "costs": self.rates.costs(), "methods": self.rates.by_method(), "traces": self.traces, "logs": self.logs }).to_string()
    }

    fn add_spans(&mut self, mut spans: Vec<Span>) {
        spans.sort_by_key(|span| span.start_micros);
        for span in spans {
            match self.traces.iter_mut().rev().find(|trace| trace[0].trace_id == span.trace_id) {
                Some(trace) => trace.extend((trace.len() < SPANS_OF_A_TRACE).then_some(span)),
                None => self.traces.push_back(vec![span]),
            }
            self.traces.drain(..self.traces.len().saturating_sub(TRACES));
        }
    }
}
