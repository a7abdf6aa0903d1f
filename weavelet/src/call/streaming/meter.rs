//! Counts and traces a stream, once, at the caller of its method.

use weavelet_wire::operator::telemetry::SpanKind;

use crate::base::context::{Origin, Scope};
use crate::call::meter::MethodLabels;
use crate::telemetry::metrics::{Counter, CounterCell, Gauge, GaugeCell};
use crate::telemetry::trace::OpenSpan;

static OPEN: Gauge<MethodLabels> =
    Gauge::new("serviceweaver_streams_open", "Streams that are open.");
static ITEMS: Counter<MethodLabels> =
    Counter::new("serviceweaver_stream_item_count", "Items that have passed through streams.");
static ERRORS: Counter<MethodLabels> = Counter::new(
    "serviceweaver_stream_error_count",
    "Streams that were cut, or whose last item was an error.",
);

#[derive(Clone, Copy)]
pub(crate) struct StreamMetrics {
    open: &'static GaugeCell,
    items: &'static CounterCell,
    errors: &'static CounterCell,
}

impl StreamMetrics {
    pub(in crate::call) fn new(labels: &MethodLabels) -> Self {
        Self { open: OPEN.with(labels), items: ITEMS.with(labels), errors: ERRORS.with(labels) }
    }
}

/// An open stream. Dropping it records the end; a reader that has had enough is no failure.
pub(crate) struct StreamMeter {
    metrics: StreamMetrics,
    span: Option<Box<OpenSpan>>,
    items: u64,
    published: u64,
    has_failed: bool,
}

impl StreamMeter {
    pub(in crate::call) fn begin(metrics: StreamMetrics, method: &str, origin: &Origin) -> Self {
        metrics.open.add(1.0);
        let parent = Scope::with(|scope| scope.baggage.trace).filter(|trace| trace.sampled);
        let span = parent.map(|parent| {
            OpenSpan::child_of(parent, format!("{method} stream"), SpanKind::Internal, Some(origin))
        });
        Self { metrics, span, items: 0, published: 0, has_failed: false }
    }

    /// Counts an item, which the metric shows after the next [`publish`](Self::publish).
    #[inline]
    pub(super) fn note<T, E>(&mut self, item: &Result<T, E>) {
        (self.items, self.has_failed) = (self.items + 1, item.is_err());
    }

    pub(super) fn publish(&mut self) {
        self.metrics.items.add((self.items - self.published) as f64);
        self.published = self.items;
    }

    pub(super) fn fail(&mut self) {
        self.has_failed = true;
    }
}

impl Drop for StreamMeter {
    fn drop(&mut self) {
        self.publish();
        self.metrics.open.add(-1.0);
        if self.has_failed {
            self.metrics.errors.inc();
        }
        if let Some(span) = &mut self.span {
            span.set("items", self.items);
            if !self.has_failed {
                span.succeed();
            }
        }
    }
}
