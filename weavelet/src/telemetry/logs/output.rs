//! Writes entries out, on a thread of their own.

use std::collections::VecDeque;
use std::sync::Once;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use weavelet_wire::telemetry::{Level, LogEntry};

use super::journald::Journal;
use crate::telemetry::metrics::Counter;

const CAPACITY: usize = 8 << 20;

static QUEUE: Mutex<Queue> = Mutex::new(Queue { entries: VecDeque::new(), weight: 0, dropped: 0 });
static FILLED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();
static DROPPED: Counter = Counter::new(
    "serviceweaver_log_dropped_count",
    "Log entries that were dropped because their reader was slow.",
);

struct Queue {
    entries: VecDeque<LogEntry>,
    /// Of the entries that are queued, and those being written.
    weight: usize,
    dropped: u64,
}

pub(super) fn write(entry: LogEntry) {
    static THREAD: Once = Once::new();
    // With no thread the queue fills, and entries are dropped.
    THREAD.call_once(|| {
        drop(std::thread::Builder::new().name("weavelet-log".to_owned()).spawn(drain))
    });
    let mut queue = QUEUE.lock();
    if queue.weight > CAPACITY {
        queue.dropped += 1;
        DROPPED.inc();
        return;
    }
    queue.weight += entry.weight();
    queue.entries.push_back(entry);
    FILLED.notify_one();
}

/// Waits for what is queued to be written: for up to 3 s, and only while some is read each second.
pub(super) fn flush() {
    let (mut queue, deadline) = (QUEUE.lock(), Instant::now() + Duration::from_secs(3));
    while queue.weight > 0
        && !WRITTEN
            .wait_until(&mut queue, deadline.min(Instant::now() + Duration::from_secs(1)))
            .timed_out()
    {}
}

fn drain() {
    let format = Format::from_environment();
    loop {
        let (mut entries, dropped) = {
            let mut queue = QUEUE.lock();
            FILLED.wait_while(&mut queue, |queue| queue.entries.is_empty());
            (std::mem::take(&mut queue.entries), std::mem::take(&mut queue.dropped))
        };
        if let Some(last) = entries.back().filter(|_| dropped > 0) {
            let msg = format!("dropped {dropped} log entries, since nothing was reading them");
            let (component, trace_id, span_id, attrs) = Default::default();
            let notice = LogEntry {
                level: Level::Warn,
                msg,
                system: true,
                component,
                trace_id,
                span_id,
                attrs,
                ..last.clone()
            };
            QUEUE.lock().weight += notice.weight();
            entries.push_back(notice);
        }
        for entry in entries {
            format.write(&entry);
            QUEUE.lock().weight -= entry.weight();
            WRITTEN.notify_all();
        }
    }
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
