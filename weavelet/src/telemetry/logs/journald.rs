//! journald's native protocol: a datagram of fields for each entry.

use std::io;
use std::os::unix::net::UnixDatagram;

use weavelet_wire::operator::telemetry::{Level, LogEntry};

pub(super) struct Journal(UnixDatagram);

impl Journal {
    /// Whether systemd has connected stderr to the journal, and nothing has redirected it since.
    pub(super) fn has_stderr() -> bool {
        let stream =
            rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
        stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
    }

    pub(super) fn connect() -> io::Result<Self> {
        UnixDatagram::unbound().map(Self)
    }

    pub(super) fn send(&self, entry: &LogEntry) -> io::Result<()> {
        let mut datagram = Vec::new();
        // In the form with a length, no value can pose as another field.
        let mut field = |name: &str, value: &str| {
            if !value.is_empty() {
                datagram.extend(
                    [
                        name.as_bytes(),
                        b"\n",
                        &(value.len() as u64).to_le_bytes(),
                        value.as_bytes(),
                        b"\n",
                    ]
                    .concat(),
                );
            }
        };
        let priority = match entry.level {
            Level::Error => "3",
            Level::Warn => "4",
            Level::Info => "6",
            Level::Debug | Level::Trace => "7",
        };
        let (file, line) = entry.source.rsplit_once(':').unwrap_or_default();
        field("MESSAGE", &entry.text());
        field("PRIORITY", priority);
        field("SYSLOG_IDENTIFIER", &entry.app);
        field("CODE_FILE", file);
        field("CODE_LINE", line);
        field("WEAVER_APP", &entry.app);
        field("WEAVER_DEPLOYMENT", &entry.deployment);
        field("WEAVER_NODE", &entry.node);
        field("WEAVER_COMPONENT", &entry.component);
        field("TRACE_ID", &entry.trace_id);
        field("SPAN_ID", &entry.span_id);
        // `weaver logs --since` needs the message apart from the fields, and their names as they were.
        field("WEAVER_ENTRY", &serde_json::to_string(entry)?);
        for (key, value) in &entry.attrs {
            let legal =
                |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' };
            field(&format!("F_{}", key.chars().take(62).map(legal).collect::<String>()), value);
        }
        self.0.send_to(&datagram, "/run/systemd/journal/socket").map(drop)
    }
}
