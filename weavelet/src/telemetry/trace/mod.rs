//! Traces: spans for calls and HTTP requests, and the recent ones for the CLI.

mod sampler;

use std::time::SystemTime;

use parking_lot::Mutex;
use weavelet_wire::control::Page;
use weavelet_wire::telemetry::{Span, SpanKind, unix_micros};

use crate::base::clock::Tick;
use crate::base::context::{Origin, TraceContext};
use crate::base::ring::Ring;

static RECENT: Mutex<Ring<Span>> = Mutex::new(Ring::new(2 << 20));

pub(crate) fn recent(from: u64) -> Page<Span> {
    RECENT.lock().page(from)
}

/// The context for a request from outside, which may continue the client's trace.
pub(crate) fn for_request(headers: &http::HeaderMap) -> TraceContext {
    let parent = TraceContext::from_headers(headers);
    let fresh =
        || TraceContext { trace_id: fastrand::u128(1..).to_be_bytes(), span_id: 0, sampled: false };
    let context = parent.unwrap_or_else(fresh);
    let sampled = sampler::decide(parent.map(|parent| parent.sampled), context.trace_id);
    TraceContext { sampled, ..context }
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
        let context = TraceContext { span_id: fastrand::u64(1..), ..parent };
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
        };
        Box::new(Self { context, start: Tick::now(), span })
    }

    pub(crate) fn context(&self) -> TraceContext {
        self.context
    }

    pub(crate) fn set(&mut self, key: &str, value: impl ToString) {
        self.span.attrs.push((key.to_owned(), value.to_string()));
    }

    pub(crate) fn succeed(&mut self) {
        self.span.failed = false;
    }
}

impl Drop for OpenSpan {
    fn drop(&mut self) {
        let span = Span { duration_micros: self.start.elapsed_nanos() / 1000, ..self.span.clone() };
        let weight = 384 + span.name.len() + 128 * span.attrs.len();
        RECENT.lock().push(span, weight);
    }
}
