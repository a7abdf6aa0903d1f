//! Traces: spans for calls and HTTP requests, and the recent ones for the CLI.

pub(crate) mod app_spans;
mod sampler;

use std::time::SystemTime;

use parking_lot::Mutex;
use weavelet_wire::operator::control::Page;
use weavelet_wire::operator::telemetry::{Span, SpanEvent, SpanKind, unix_micros};
use weavelet_wire::unique_id;

use crate::base::clock::Tick;
use crate::base::context::{Baggage, Deadline, Origin, Scope, TraceContext};
use crate::base::ring::Ring;

pub(crate) use sampler::begin_sampling_roots;

const MAX_EVENTS: usize = 32;

static RECENT: Mutex<Ring<Span>> = Mutex::new(Ring::new(2 << 20));

pub(crate) fn recent(from: u64) -> Page<Span> {
    RECENT.lock().page(from)
}

/// The context for a request from outside, which may continue the client's trace.
pub(crate) fn for_request(headers: &http::HeaderMap) -> TraceContext {
    let parent = TraceContext::from_headers(headers);
    let context = parent.unwrap_or_else(fresh);
    let sampled = sampler::decide(parent.map(|parent| parent.sampled), context.trace_id);
    TraceContext { sampled, ..context }
}

/// Has this node's sampler judge a trace that a peer has begun.
pub(crate) fn resample(trace: &mut TraceContext) {
    trace.sampled = sampler::decide(Some(trace.sampled), trace.trace_id);
}

fn fresh() -> TraceContext {
    let trace_id = u128::from(unique_id()) << 64 | u128::from(unique_id().max(1));
    TraceContext { trace_id: trace_id.to_be_bytes(), span_id: 0, sampled: false }
}

/// Whether work in `scope` belongs to no request and no call, and might begin a trace at this time.
#[inline(always)]
pub(crate) fn may_begin(scope: &Scope, now: impl FnOnce() -> Tick) -> bool {
    scope.baggage.trace.is_none()
        && matches!(scope.deadline, Deadline::None)
        && sampler::is_root_due(now())
}

/// The context of a new trace for such work, if that is sampled.
#[inline]
pub(crate) fn root_outside_calls(
    scope: &Scope,
    now: impl FnOnce() -> Tick,
) -> Option<TraceContext> {
    let context = may_begin(scope, now).then(fresh)?;
    sampler::decide_root(context.trace_id).then_some(TraceContext { sampled: true, ..context })
}

/// Begins the trace of a task, or of a schedule's round.
pub(crate) fn begin_job(name: &str) -> (TraceContext, Option<Box<OpenSpan>>) {
    let context = fresh();
    let origin = Scope::with(|scope| scope.origin);
    let span = sampler::decide_job(context.trace_id).then(|| {
        OpenSpan::child_of(
            TraceContext { sampled: true, ..context },
            name.to_owned(),
            SpanKind::Internal,
            origin,
        )
    });
    (span.as_ref().map_or(context, |span| span.context()), span)
}

/// A span under way. Dropping it records it: as failed, unless it was told otherwise.
pub(crate) struct OpenSpan {
    context: TraceContext,
    start: Tick,
    span: Span,
}

impl OpenSpan {
    #[cold]
    pub(crate) fn child_of(
        parent: TraceContext,
        name: String,
        kind: SpanKind,
        origin: Option<&Origin>,
    ) -> Box<Self> {
        let context = TraceContext { span_id: unique_id().max(1), ..parent };
        let span = Span {
            trace_id: context.trace_hex(),
            span_id: format!("{:016x}", context.span_id),
            parent_id: if parent.span_id == 0 {
                String::new()
            } else {
                format!("{:016x}", parent.span_id)
            },
            name,
            kind,
            node: origin.map(|origin| origin.node.clone()).unwrap_or_default(),
            start_micros: unix_micros(SystemTime::now()),
            duration_micros: 0,
            failed: true,
            attrs: Vec::new(),
            events: Vec::new(),
            state: Scope::with(|scope| scope.baggage.tracestate().unwrap_or_default().to_owned()),
        };
        Box::new(Self { context, start: Tick::now(), span })
    }

    pub(crate) fn context(&self) -> TraceContext {
        self.context
    }

    /// For a span that begins before its scope is entered.
    pub(crate) fn set_state(&mut self, baggage: &Baggage) {
        baggage.tracestate().unwrap_or_default().clone_into(&mut self.span.state);
    }

    pub(crate) fn set(&mut self, key: &str, value: impl ToString) {
        self.span.attrs.push((key.to_owned(), value.to_string()));
    }

    /// An error also marks the span as failed.
    pub(crate) fn add_event(&mut self, event: SpanEvent, is_error: bool) {
        self.span.failed |= is_error;
        if self.span.events.len() < MAX_EVENTS {
            self.span.events.push(event);
        }
    }

    pub(crate) fn succeed(&mut self) {
        self.span.failed = false;
    }
}

impl Drop for OpenSpan {
    fn drop(&mut self) {
        let span = Span { duration_micros: self.start.elapsed_nanos() / 1000, ..self.span.clone() };
        let attrs = span.attrs.iter().chain(span.events.iter().flat_map(|event| &event.attrs));
        let texts =
            attrs.map(|(_, value)| value).chain(span.events.iter().map(|event| &event.name));
        let weight = 384
            + span.name.len()
            + span.state.len()
            + texts.map(|text| 128 + text.len()).sum::<usize>();
        RECENT.lock().push(span, weight);
    }
}
