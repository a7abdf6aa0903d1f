//! One log event. Its JSON form is what `WEAVER_LOG_FORMAT=json` writes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use weaver_topology::printable;

/// One log event, and where it happened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// When; in JSON, as RFC 3339.
    #[serde(with = "rfc3339")]
    pub time: SystemTime,
    /// How grave.
    pub level: Level,
    /// The app's name.
    pub app: String,
    /// The deployment's id.
    pub deployment: String,
    /// The node's name.
    pub node: String,
    /// The component's shortest name; empty outside any.
    pub component: String,
    /// `file:line`.
    pub source: String,
    /// The message.
    pub msg: String,
    /// The trace's id, in hex; empty outside any.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub trace_id: String,
    /// The id of the span that it was logged in, in hex; empty outside any.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub span_id: String,
    /// The fields of the event and of the spans around it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub attrs: BTreeMap<String, String>,
    /// Whether the runtime wrote it, and not the app.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub system: bool,
}

/// The levels of `tracing`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[expect(missing_docs, reason = "the names say it all")]
pub enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
}

impl Level {
    /// The name in lower case.
    pub fn as_str(self) -> &'static str {
        ["trace", "debug", "info", "warn", "error"][self as usize]
    }
}

impl LogEntry {
    /// For a line that has just been written to `source`, which is `stdout` or `stderr`.
    pub fn printed(line: &str, source: &str, [app, deployment, node]: [&str; 3]) -> Self {
        Self {
            time: SystemTime::now(),
            level: Level::Info,
            app: app.to_owned(),
            deployment: deployment.to_owned(),
            node: node.to_owned(),
            component: String::new(),
            source: source.to_owned(),
            msg: line.to_owned(),
            trace_id: String::new(),
            span_id: String::new(),
            attrs: BTreeMap::new(),
            system: false,
        }
    }

    /// The entry as one line for a person, with no line end.
    pub fn line(&self, colour: bool) -> String {
        let paint = |code: u8, text: &str| {
            if colour { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_owned() }
        };
        let time = paint(2, &humantime::format_rfc3339_millis(self.time).to_string());
        let level = format!("{:5}", self.level.as_str().to_uppercase());
        let level = paint([35, 34, 32, 33, 31][self.level as usize], &level);
        let origin = match format!("{}/{}", self.node, self.component).trim_matches('/') {
            "" => String::new(),
            origin => paint(1, &format!("{}: ", printable(origin))),
        };
        let mut line = format!("{time} {level} {origin}{}", self.text());
        if !self.system {
            let _ = write!(line, " {}", paint(2, &printable(&self.source)));
        }
        if !self.trace_id.is_empty() {
            let _ = write!(line, " {}", paint(2, &format!("trace={}", printable(&self.trace_id))));
        }
        line
    }

    /// The message and the fields, free of control characters.
    pub fn text(&self) -> String {
        let mut text = printable(&self.msg);
        for (key, value) in &self.attrs {
            let is_word = |c: char| c.is_alphanumeric() || "-_.:/[]".contains(c);
            let _ = match !value.is_empty() && value.chars().all(is_word) {
                true => write!(text, " {}={value}", printable(key)),
                false => write!(text, " {}={value:?}", printable(key)),
            };
        }
        text
    }

    /// Roughly how much memory the entry holds.
    pub fn weight(&self) -> usize {
        let attrs = self.attrs.iter().map(|(key, value)| 96 + key.len() + value.len());
        512 + self.msg.len() + self.source.len() + attrs.sum::<usize>()
    }
}

mod rfc3339 {
    use std::time::SystemTime;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(time: &SystemTime, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(&humantime::format_rfc3339_micros(*time))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
        humantime::parse_rfc3339(&String::deserialize(from)?).map_err(D::Error::custom)
    }
}
