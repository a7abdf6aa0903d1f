//! `[rollout]`.

use serde::{Deserialize, Serialize};

use super::Node;
use crate::reader::{Entry, Table};
use crate::report::{Invalid, Report, suggest};

/// What a new release must pass. Hosts store this with each release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rollout {
    /// The per cent of new connections that it gets in turn, before it gets all. They rise.
    pub steps: Vec<u8>,
    /// How many points its share of errors may lie above the old release's.
    pub max_error_percent: f64,
    /// What is asked of it before any user reaches it.
    pub checks: Vec<HttpCheck>,
}

/// A GET request, which must be answered with a status below 400.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HttpCheck {
    /// The listener's name.
    pub listener: String,
    /// The path, with any query.
    pub path: String,
}

impl Default for Rollout {
    fn default() -> Self {
        Self { steps: Vec::new(), max_error_percent: 5.0, checks: Vec::new() }
    }
}

impl Rollout {
    pub(super) fn read(mut table: Table<'_>, nodes: &[Node], report: &mut Report) -> Self {
        let mut rollout = Self::default();
        for entry in table.take_list("steps") {
            let Some(step) = entry.count(99, report) else { continue };
            if rollout.steps.last().is_some_and(|&last| u32::from(last) >= *step) {
                report.add(step.place.error("`steps` must rise", "write them like [10, 50]"));
            }
            rollout.steps.extend(u8::try_from(*step));
        }
        if let Some(percent) = table.take("max_error_percent").and_then(|e| e.percent(report)) {
            rollout.max_error_percent = percent;
        }
        let checks = table.take_list("checks").into_iter();
        rollout.checks = checks.filter_map(|entry| HttpCheck::read(entry, nodes, report)).collect();
        table.finish(report);
        rollout
    }
}

impl HttpCheck {
    fn read(entry: Entry<'_>, nodes: &[Node], report: &mut Report) -> Option<Self> {
        if !entry.value.is_table() {
            let help = "write it like { listener = \"web\", path = \"/\" }";
            report.add(entry.place.error("a check names a listener and a path", help));
            return None;
        }
        let known = nodes.iter().flat_map(|node| &node.listeners).map(|(name, _)| name.as_str());
        let listener = |name: &str| {
            if known.clone().any(|known| known == name) {
                return Ok(name.to_owned());
            }
            let cause = format!("no node has a listener `{name}`");
            Err(Invalid::new(cause, suggest(name, known.clone())))
        };
        let path = |path: &str| {
            if path.starts_with('/') && path.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Ok(path.to_owned());
            }
            let remedy = "begin it with `/`, and write spaces and non-ASCII letters with `%`";
            Err(Invalid::new(format!("`{path}` is not the path of a URL"), remedy))
        };
        let mut table = entry.table(report)?;
        let listener = table
            .require("listener", "\"web\"", report)
            .and_then(|entry| entry.parsed_with(listener, report));
        let path = table
            .require("path", "\"/\"", report)
            .and_then(|entry| entry.parsed_with(path, report));
        table.finish(report);
        Some(Self { listener: listener?.value, path: path?.value })
    }
}
