//! Counts and traces a call, once, at its caller.

use weavelet_wire::operator::telemetry::SpanKind;

use super::streaming::StreamMetrics;
use super::{Edge, Location, Method};
use crate::base::clock::Tick;
use crate::base::context::Scope;
use crate::base::context::TraceContext;
use crate::telemetry::metrics::{Counter, CounterCell, Histogram, HistogramCell, Labels};
use crate::telemetry::trace::{OpenSpan, root_outside_calls};

#[derive(Clone, Copy, Labels)]
pub(crate) struct MethodLabels {
    pub(crate) caller: &'static str,
    pub(crate) component: &'static str,
    pub(crate) method: &'static str,
    pub(crate) remote: bool,
}

static LATENCY: Histogram<MethodLabels> =
    Histogram::new("serviceweaver_method_latency_micros", "How long calls took, in microseconds.")
        .counted_as("serviceweaver_method_count", "Calls that have ended.");
static ERRORS: Counter<MethodLabels> = Counter::new(
    "serviceweaver_method_error_count",
    "Calls that returned an error, failed or were cancelled.",
);
static CANCELS: Counter<MethodLabels> =
    Counter::new("serviceweaver_method_cancel_count", "Calls that their callers dropped.");
static RETRIES: Counter<MethodLabels> =
    Counter::new("serviceweaver_method_retry_count", "Attempts at calls, beyond the first.");
static REQUEST_BYTES: Histogram<MethodLabels> =
    Histogram::new("serviceweaver_method_bytes_request", "The sizes of remote calls' arguments.");
static REPLY_BYTES: Histogram<MethodLabels> =
    Histogram::new("serviceweaver_method_bytes_reply", "The sizes of remote calls' results.");

pub(crate) struct MethodMetrics {
    latency: &'static HistogramCell,
    errors: &'static CounterCell,
    cancels: &'static CounterCell,
    /// `None` for local calls.
    pub(super) remote: Option<RemoteMetrics>,
    /// `None` for a method with no streams.
    pub(super) streams: Option<StreamMetrics>,
}

pub(super) struct RemoteMetrics {
    pub(super) retries: &'static CounterCell,
    pub(super) request_bytes: &'static HistogramCell,
    pub(super) reply_bytes: &'static HistogramCell,
}

impl MethodMetrics {
    pub(crate) fn new(labels: &MethodLabels, has_stream: bool) -> Self {
        Self {
            latency: LATENCY.with(labels),
            errors: ERRORS.with(labels),
            cancels: CANCELS.with(labels),
            streams: has_stream.then(|| StreamMetrics::new(labels)),
            remote: labels.remote.then(|| RemoteMetrics {
                retries: RETRIES.with(labels),
                request_bytes: REQUEST_BYTES.with(labels),
                reply_bytes: REPLY_BYTES.with(labels),
            }),
        }
    }

    /// Counts a call that has taken this long.
    #[inline(always)]
    pub(super) fn record(&self, nanos: u64, succeeded: bool) {
        self.latency.observe_nanos(nanos);
        if !succeeded {
            self.errors.inc();
        }
    }
}

/// A call under way. Dropping it records the call: as cancelled, unless it was told otherwise.
pub(super) struct Meter<'a> {
    method: &'a Method,
    pub(super) start: Tick,
    span: Option<Box<OpenSpan>>,
    pub(super) has_ended: bool,
    pub(super) succeeded: bool,
}

impl<'a> Meter<'a> {
    #[inline]
    pub(super) fn begin(edge: &Edge, method: &'a Method) -> Self {
        let start = Tick::now();
        let parent = Scope::with(|scope| {
            scope.baggage.trace.or_else(|| root_outside_calls(scope, || start))
        });
        let span =
            parent.filter(|parent| parent.sampled).map(|parent| open_span(edge, method, parent));
        Self { method, start, span, has_ended: false, succeeded: false }
    }

    #[inline]
    pub(super) fn untraced(method: &'a Method, start: Tick) -> Self {
        Self { method, start, span: None, has_ended: false, succeeded: false }
    }

    /// The context for the callee, if the call has a span of its own.
    #[inline]
    pub(super) fn trace(&self) -> Option<TraceContext> {
        self.span.as_ref().map(|span| span.context())
    }
}

#[cold]
fn open_span(edge: &Edge, method: &Method, parent: TraceContext) -> Box<OpenSpan> {
    let kind = if matches!(edge.location, Location::Local(_)) {
        SpanKind::Internal
    } else {
        SpanKind::Client
    };
    OpenSpan::child_of(parent, method.name.clone(), kind, Some(edge.origin))
}

impl Drop for Meter<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.has_ended {
            self.method.metrics.cancels.inc();
        }
        self.method.metrics.record(self.start.elapsed_nanos(), self.succeeded);
        if let Some(span) = self.span.as_mut().filter(|_| self.succeeded) {
            span.succeed();
        }
    }
}
