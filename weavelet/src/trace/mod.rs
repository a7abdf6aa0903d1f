//! Traces: W3C context, spans for calls and HTTP requests, and the recent ones for the CLI.
//!
//! The context is 25 bytes that calls copy along. Only a sampled one makes spans.

mod sampler;

use std::time::SystemTime;

use parking_lot::Mutex;
use weavelet_wire::control::Page;
use weavelet_wire::telemetry::{Span, SpanKind, unix_micros};

use crate::clock::Tick;
use crate::context::Origin;
use crate::ring::Ring;

static RECENT: Mutex<Ring<Span>> = Mutex::new(Ring::new(2 << 20));

pub(crate) fn recent(from: u64) -> Page<Span> {
    RECENT.lock().page(from)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TraceContext {
    pub(crate) trace_id: [u8; 16],
    /// 0 before the first span.
    pub(crate) span_id: u64,
    pub(crate) sampled: bool,
}

impl TraceContext {
    /// The context for a request from outside, which may continue the client's trace.
    pub(crate) fn for_request(headers: &http::HeaderMap) -> Self {
        let parent = from_headers(headers);
        let fresh =
            || Self { trace_id: fastrand::u128(1..).to_be_bytes(), span_id: 0, sampled: false };
        let context = parent.unwrap_or_else(fresh);
        Self {
            sampled: sampler::decide(parent.map(|parent| parent.sampled), context.trace_id),
            ..context
        }
    }

    pub(crate) fn trace_hex(&self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.trace_id))
    }

    pub(crate) fn header(&self) -> String {
        format!(
            "00-{}-{:016x}-{:02x}",
            self.trace_hex(),
            self.span_id.max(1),
            u8::from(self.sampled)
        )
    }

    fn parse(header: &str) -> Option<Self> {
        let mut fields = header.trim().split('-');
        let mut hex = |digits: usize| {
            let is_hex = |field: &&str| {
                field.len() == digits && field.bytes().all(|b| b.is_ascii_hexdigit())
            };
            u128::from_str_radix(fields.next().filter(is_hex)?, 16).ok()
        };
        let (version, trace_id, span_id, flags) = (hex(2)?, hex(32)?, hex(16)? as u64, hex(2)?);
        // Later versions may add fields.
        let is_valid = version != 0xff
            && trace_id != 0
            && span_id != 0
            && (version > 0 || fields.next().is_none());
        is_valid.then_some(Self {
            trace_id: trace_id.to_be_bytes(),
            span_id,
            sampled: flags & 1 == 1,
        })
    }
}

pub(crate) fn from_headers(headers: &http::HeaderMap) -> Option<TraceContext> {
    TraceContext::parse(headers.get("traceparent")?.to_str().ok()?)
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

#[cfg(test)]
mod tests {
    use super::TraceContext;

    #[test]
    fn only_a_well_formed_traceparent_is_taken() {
        let good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        assert_eq!(TraceContext::parse(good).unwrap().header(), good);
        let bad = [
            &good[1..],
            &good.replace("00-", "ff-"),
            &good.replace("b7", "+7"),
            &format!("{good}-00"),
        ];
        assert_eq!(bad.map(TraceContext::parse), [None; 4]);
    }
}
