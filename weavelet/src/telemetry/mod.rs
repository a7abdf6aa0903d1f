//! Metrics, logs, traces and profiles. This layer knows no node: it is told whose work it records.

pub mod http;
pub mod logs;
pub mod metrics;
#[cfg(feature = "otlp")]
pub(crate) mod otlp;
pub(crate) mod profile;
pub(crate) mod trace;
