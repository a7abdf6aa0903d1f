//! How much of a node's work has failed, for rollouts to judge it by.

use weavelet_wire::rollout::{Figures, Tally};
use weavelet_wire::telemetry::{Series, Value};

use super::Node;
use crate::telemetry::metrics;

impl Node {
    pub(crate) fn figures(&self) -> Figures {
        let (mut figures, mut from_layer) = (Figures::default(), Tally::default());
        let method =
            |series: &Series| format!("{}.{}", series.label("component"), series.label("method"));
        for family in metrics::snapshot() {
            for series in &family.series {
                let Value::Number(count) = series.value else { continue };
                let counter = match family.name.as_str() {
                    "serviceweaver_method_count" => {
                        &mut figures.calls.entry(method(series)).or_default().total
                    }
                    "serviceweaver_method_error_count" => {
                        &mut figures.calls.entry(method(series)).or_default().failed
                    }
                    "serviceweaver_http_request_count" => &mut from_layer.total,
                    "serviceweaver_http_error_count" if series.label("status") >= "500" => {
                        &mut from_layer.failed
                    }
                    _ => continue,
                };
                *counter += count as u64;
            }
        }
        self.listeners().values().for_each(|acceptor| figures.requests.add(acceptor.requests()));
        // Only `HttpLayer` sees HTTP/2, and servers other than axum.
        if figures.requests.total == 0 {
            figures.requests = from_layer;
        }
        figures
    }
}
