//! One finished span of a trace.

use serde::{Deserialize, Serialize};

/// One finished span. Ids are in hex, as in W3C's `traceparent`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Span {
    /// The trace that it belongs to.
    pub trace_id: String,
    /// Its own id.
    pub span_id: String,
    /// The span that caused it; empty for a root.
    pub parent_id: String,
    /// `Component.method`, an HTTP method and route, or a name of the app's own.
    pub name: String,
    /// Its part in a call.
    pub kind: SpanKind,
    /// The node that recorded it.
    pub node: String,
    /// Microseconds since 1970.
    pub start_micros: u64,
    /// How long it lasted.
    pub duration_micros: u64,
    /// Whether it ended in an error, or was cancelled.
    pub failed: bool,
    /// Attributes, named by OpenTelemetry's conventions.
    pub attrs: Vec<(String, String)>,
    /// What the app has logged within it, if it is one of the app's own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<SpanEvent>,
    /// W3C's `tracestate`.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub state: String,
}

/// A log entry within a span.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpanEvent {
    /// Microseconds since 1970.
    pub micros: u64,
    /// Its message.
    pub name: String,
    /// Its fields.
    pub attrs: Vec<(String, String)>,
}

/// A span's part in a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SpanKind {
    /// A local call, or any other work within a process.
    Internal,
    /// The serving of a remote call, or of an HTTP request.
    Server,
    /// The making of a remote call.
    Client,
}
