//! What a test sees of the log.

use std::fmt;

use weavelet_wire::operator::telemetry::LogEntry;

/// One captured log event.
#[derive(Clone)]
pub struct LogLine(pub(super) LogEntry);

impl LogLine {
    /// The message.
    pub fn message(&self) -> &str {
        &self.0.msg
    }

    /// `"trace"`, `"debug"`, `"info"`, `"warn"` or `"error"`.
    pub fn level(&self) -> &str {
        self.0.level.as_str()
    }

    /// The shortest name of the component that logged it; empty outside any.
    pub fn component(&self) -> &str {
        &self.0.component
    }

    /// A field of the event, or of a span around it.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.attrs.get(name).map(String::as_str)
    }
}

impl fmt::Debug for LogLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.line(false))
    }
}
