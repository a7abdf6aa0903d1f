//! Metrics, log entries and spans, as a node records them and the CLI reads them.

mod log;
mod metric;
mod span;

use std::time::{SystemTime, UNIX_EPOCH};

pub use log::{Level, LogEntry};
pub use metric::{Family, Kind, Series, Value, prometheus_text};
pub use span::{Span, SpanEvent, SpanKind};

/// Microseconds since 1970.
pub fn unix_micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}
