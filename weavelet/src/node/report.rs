//! How a node is, for a rollout to judge it by.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use weavelet_wire::operator::rollout::{Figures, NodeReport, Tally};
use weavelet_wire::operator::telemetry::Value;

use super::Node;
use crate::telemetry::metrics;

const HEARTBEAT: Duration = Duration::from_millis(500);

/// What a report needs to remember.
#[derive(Default)]
pub(super) struct Vitals {
    /// When one of the app's workers was last seen to be free.
    workers_ran: Mutex<Option<Instant>>,
    /// The figures at the ends of the last two periods, the older first.
    marks: Mutex<[Figures; 2]>,
}

impl Node {
    pub(crate) fn begin_heartbeat(self: &Arc<Self>) {
        let node = Arc::clone(self);
        self.spawner.spawn(async move {
            loop {
                *node.vitals.workers_ran.lock() = Some(Instant::now());
                tokio::time::sleep(HEARTBEAT).await;
            }
        });
    }

    /// For how long none of the app's workers has been free.
    pub(crate) fn blocked_for(&self) -> Duration {
        self.vitals
            .workers_ran
            .lock()
            .map_or(Duration::ZERO, |time| time.elapsed().saturating_sub(HEARTBEAT))
    }

    /// Recent figures reach back to the end of the period before the last.
    pub(crate) fn end_period(&self) {
        let figures = self.figures();
        let [older, newer] = &mut *self.vitals.marks.lock();
        *older = std::mem::replace(newer, figures);
    }

    pub(crate) fn report(&self) -> NodeReport {
        let lifetime = self.figures();
        NodeReport {
            incarnation: self.incarnation.id,
            state: Some(self.state()),
            unreachable: self.first_unreachable(),
            obstacle: self.obstacle(),
            blocked_secs: self.blocked_for().as_secs(),
            recent: lifetime.since(&self.vitals.marks.lock()[0]),
            lifetime,
            lacking: self.lacking(),
            has_stopped_singleton: self.release.read(|release| release.has_stopped_singleton),
        }
    }

    fn figures(&self) -> Figures {
        let mut figures = Figures::default();
        let mut from_layer = Tally::default();
        let mut cancelled = Vec::new();
        for family in metrics::snapshot() {
            for series in &family.series {
                let Value::Number(count) = series.value else { continue };
                let count = count as u64;
                let method = || format!("{}.{}", series.label("component"), series.label("method"));
                match family.name.as_str() {
                    "serviceweaver_method_count" => {
                        figures.calls.entry(method()).or_default().total += count
                    }
                    "serviceweaver_method_error_count" => {
                        figures.calls.entry(method()).or_default().failed += count
                    }
                    "serviceweaver_method_cancel_count" => cancelled.push((method(), count)),
                    "serviceweaver_http_request_count" => from_layer.total += count,
                    "serviceweaver_http_error_count" if series.label("status") >= "500" => {
                        from_layer.failed += count
                    }
                    _ => {}
                }
            }
        }
        // A visitor who leaves cancels calls, and that says nothing of the release.
        for (method, count) in cancelled {
            let tally = figures.calls.entry(method).or_default();
            tally.total = tally.total.saturating_sub(count);
            tally.failed = tally.failed.saturating_sub(count);
        }
        for (name, acceptor) in self.listeners() {
            let served = acceptor.figures();
            figures.requests.add(served.requests);
            figures.listeners.insert(name.clone(), served);
        }
        // Only `HttpLayer` sees a server that has taken the socket for itself.
        if figures.requests.total == 0 {
            figures.requests = from_layer;
        }
        figures
    }
}
