//! Writes entries out, on a thread of their own.

use std::sync::OnceLock;
use std::time::Duration;

use weavelet_wire::operator::telemetry::{Level, LogEntry};
use weavelet_wire::os::backlog::Backlog;

use super::journald::Journal;
use crate::telemetry::metrics::Counter;

static BACKLOG: OnceLock<Backlog<LogEntry>> = OnceLock::new();
static DROPPED: Counter = Counter::new(
    "serviceweaver_log_dropped_count",
    "Log entries that were dropped because their reader was slow.",
);

pub(super) fn write(entry: LogEntry) {
    let backlog = BACKLOG.get_or_init(|| {
        // Finding the format may write a line, which only the backlog's thread may wait for.
        let format = OnceLock::new();
        Backlog::spawn(
            move |entry| format.get_or_init(Format::from_environment).write(entry),
            notice,
        )
    });
    let weight = entry.weight();
    if !backlog.push(entry, weight) {
        DROPPED.inc();
    }
}

/// Waits for what is queued to be written: for up to 3 s, and only while some is read each second.
pub(super) fn flush() {
    BACKLOG.get().inspect(|backlog| backlog.flush(Duration::from_secs(1), Duration::from_secs(3)));
}

fn notice(last: &LogEntry, dropped: u64) -> LogEntry {
    let msg = format!("dropped {dropped} log entries, since nothing was reading them");
    let plain = LogEntry::printed(&msg, &last.source, [&last.app, &last.deployment, &last.node]);
    LogEntry { level: Level::Warn, system: true, ..plain }
}

enum Format {
    Text { colour: bool },
    Json,
    Journald(Journal),
}

impl Format {
    fn from_environment() -> Self {
        let text = Self::Text { colour: weaver_topology::has_colour(&std::io::stderr()) };
        let journal = |text| Journal::connect().map_or(text, Self::Journald);
        match std::env::var("WEAVER_LOG_FORMAT").unwrap_or_default().as_str() {
            "json" => Self::Json,
            "journald" => journal(text),
            "" if Journal::has_stderr() => journal(text),
            "" | "text" => text,
            other => {
                write_line(format!(
                    "WEAVER_LOG_FORMAT is {other:?}; set it to text, json or journald"
                ));
                text
            }
        }
    }

    fn write(&self, entry: &LogEntry) {
        let line = match self {
            Self::Journald(journal) if journal.send(entry).is_ok() => return,
            Self::Journald(_) => entry.line(false),
            Self::Text { colour } => entry.line(*colour),
            Self::Json => serde_json::to_string(entry).unwrap_or_default(),
        };
        write_line(line);
    }
}

pub(super) fn write_line(line: String) {
    // With stderr gone there is nobody left to tell.
    let _ = weaver_topology::write_whole(std::io::stderr().lock(), (line + "\n").as_bytes());
}
