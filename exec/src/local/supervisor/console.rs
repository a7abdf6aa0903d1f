//! The nodes' output, each line with its node's label.

use std::cell::RefCell;
use std::path::Path;

use weavelet_wire::operator::telemetry::LogEntry;
use weaver_topology::{Config, Topology, has_colour, printable};

use super::Supervised;
use crate::local::runs::LogFile;

pub(crate) struct Console {
    labels: Vec<String>,
    colour: bool,
    /// Whether entries are passed on as the JSON that they came in.
    json: bool,
    saved: RefCell<Option<LogFile>>,
    /// The app's name and the deployment's id.
    origin: [String; 2],
}

impl Console {
    pub(crate) fn new(
        members: &[Supervised<'_>],
        config: &Config,
        topology: &Topology,
        log_dir: Option<&Path>,
    ) -> Self {
        Self {
            origin: [config.name.clone(), topology.id.to_string()],
            labels: members.iter().map(|member| member.label.clone()).collect(),
            colour: has_colour(&std::io::stderr()),
            json: std::env::var("WEAVER_LOG_FORMAT").is_ok_and(|format| format == "json"),
            saved: RefCell::new(log_dir.map(LogFile::new)),
        }
    }

    fn labelled(&self, label: &str, text: &str, colour: bool) -> String {
        let width = self.labels.iter().map(String::len).fold("weaver".len(), usize::max);
        let index = self.labels.iter().position(|known| known == label);
        match index.map_or(1, |index| [36, 35, 34, 33, 32, 96, 95, 94][index % 8]) {
            code if colour => format!("\x1b[{code}m{label:width$} |\x1b[0m {text}\n"),
            _ => format!("{label:width$} | {text}\n"),
        }
    }

    /// Saves a line that is not an entry as one.
    fn save_printed(&self, label: &str, source: &str, line: &str) {
        if let Some(saved) = self.saved.borrow_mut().as_mut().filter(|_| !line.trim().is_empty()) {
            let ([app, id], node) = (&self.origin, label.split('@').next().unwrap_or(label));
            saved.append(
                &serde_json::to_string(&LogEntry::printed(line, source, [app, id, node]))
                    .unwrap_or_default(),
            );
        }
    }

    pub(super) fn stdout(&self, label: &str, line: &str) {
        self.save_printed(label, "stdout", line);
        crate::base::output::write(&self.labelled(label, line, has_colour(&std::io::stdout())));
    }

    pub(super) fn stderr(&self, label: &str, line: &str) {
        let entry = serde_json::from_str::<LogEntry>(line).ok();
        if entry.is_none() {
            self.save_printed(label, "stderr", line);
        } else if let Some(saved) = self.saved.borrow_mut().as_mut() {
            saved.append(line);
        }
        match entry {
            Some(_) if self.json => note!("{line}"),
            Some(entry) => {
                let line = LogEntry { node: String::new(), ..entry }.line(self.colour);
                crate::base::output::write_note(&self.labelled(label, &line, self.colour));
            }
            None => crate::base::output::write_note(&self.labelled(
                label,
                &printable(&line.replace('\t', "    ")),
                self.colour,
            )),
        }
    }

    pub(crate) fn say(&self, text: &str) {
        crate::base::output::write_note(&self.labelled("weaver", text, self.colour));
    }
}
