//! Keeps what the page shows up to date.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use weavelet_wire::operator::control::GetSpans;
use weavelet_wire::operator::telemetry::Span;

use super::rates::Rates;
use crate::commands::status;
use crate::fleet::traffic::Reading;
use crate::fleet::{Fleet, Follower, NodeInstance};

const TRACES_KEPT: usize = 500;
const TRACES_SHOWN: usize = 25;
const SPANS_OF_A_TRACE: usize = 500;

/// Oldest first.
type Traces = VecDeque<Arc<Vec<Span>>>;

/// The deployment as it was at one time.
pub(super) struct Look {
    pub(super) replicas: Vec<NodeInstance>,
    taken: Instant,
    figures: Value,
    traces: Traces,
}

impl Look {
    /// With the newest traces that have `wanted` in their id, or in the name of a span.
    pub(super) fn json(&self, wanted: &str) -> String {
        let wanted = wanted.trim().to_lowercase();
        let fits = |span: &Span| {
            span.trace_id.contains(&wanted) || span.name.to_lowercase().contains(&wanted)
        };
        let found =
            self.traces.iter().rev().map(|spans| &spans[..]).filter(|spans| spans.iter().any(fits));
        let mut json = self.figures.clone();
        json["traces"] = json!(Vec::from_iter(found.take(TRACES_SHOWN)));
        json["age"] = json!(self.taken.elapsed().as_millis() as u64);
        json.to_string()
    }
}

pub(super) struct Watcher {
    fleet: Fleet,
    rates: Rates,
    follower: Follower,
    traces: Traces,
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
        let components = written.collect();
        Self {
            components,
            fleet,
            rates: Rates::default(),
            follower: Follower::default(),
            traces: Traces::new(),
        }
    }

    pub(super) async fn look(&mut self) -> Arc<Look> {
        let replicas = self.fleet.replicas().await;
        let taken = Instant::now();
        let (metrics, (spans, _)) = tokio::join!(
            Reading::take(&replicas),
            self.follower.next(&replicas, |from| GetSpans { from }, false)
        );
        self.rates.record(metrics);
        self.add_spans(spans);

        let statuses = replicas.iter().map(|replica| {
            let mut json = status::as_json(replica);
            let known = self.components.entry(replica.node.to_string()).or_default();
            match json.get("components") {
                Some(components) => *known = components.clone(),
                None => json["components"] = known.clone(),
            }
            json
        });
        let statuses = Value::from_iter(statuses);
        let rates = &self.rates;
        let figures = json!({ "replicas": statuses, "calls": rates.by_edge(), "costs": rates.costs(), "methods": rates.by_method() });
        Arc::new(Look { replicas, taken, figures, traces: self.traces.clone() })
    }

    fn add_spans(&mut self, mut spans: Vec<Span>) {
        spans.sort_by_key(|span| span.start_micros);
        for span in spans {
            match self.traces.iter_mut().rev().find(|trace| trace[0].trace_id == span.trace_id) {
                Some(trace) if trace.len() < SPANS_OF_A_TRACE => Arc::make_mut(trace).push(span),
                // A root ends last, and a trace that lacks it is shown as unfinished.
                Some(trace) if span.parent_id.is_empty() => Arc::make_mut(trace)[0] = span,
                Some(_) => {}
                None => self.traces.push_back(Arc::new(vec![span])),
            }
            self.traces.drain(..self.traces.len().saturating_sub(TRACES_KEPT));
        }
    }
}
