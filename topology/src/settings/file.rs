//! The files that a topology lays over the settings of `weaver.toml`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::written::{Content, Written};
use crate::own_tables::is_own_table;
use crate::reader;
use crate::report::{Invalid, Report};
use crate::source::{Kind, Source};

/// One of a topology's `settings`.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct SettingsFile {
    /// Where it is, as seen from this process.
    pub path: PathBuf,
    /// As the topology has it: below the topology's own directory.
    pub written: PathBuf,
    /// The credential that stands in for it.
    pub credential: String,
}

impl SettingsFile {
    pub(crate) fn new(topology: &Path, index: usize, text: &str) -> Result<Self, Invalid> {
        let written = reader::shipped_path(text).map_err(|invalid| {
            Invalid::new(invalid.cause, "name a file in the topology's directory, or below it")
        })?;
        let path = topology.parent().unwrap_or(topology).join(&written);
        let file = Self { path, written, credential: format!("settings-{index}") };
        let unknown = || {
            Invalid::new(
                format!("`{text}` has no known format"),
                "end its name in .toml, .yaml, .yml or .json",
            )
        };
        file.kind().map(|_| file).ok_or_else(unknown)
    }

    fn kind(&self) -> Option<Kind> {
        match self.written.extension()?.to_ascii_lowercase().to_str()? {
            "toml" => Some(Kind::Config),
            "yaml" | "yml" => Some(Kind::Yaml),
            "json" => Some(Kind::Json),
            _ => None,
        }
    }

    /// Its text, and its tables.
    pub(crate) fn read(&self, report: &mut Report) -> Option<(Arc<Source>, Vec<Written>)> {
        let kind = self.kind()?;
        let source = Source::read_as(&self.path, &self.credential, kind)
            .map_err(|problem| report.add(problem))
            .ok()?;
        let root = parse(&source, report)?;
        let mut tables = match root.content {
            Content::Table(tables) => tables,
            Content::Unset => Vec::new(),
            _ => {
                report.add(root.place.error(
                    "settings begin with a component's name",
                    "write them like `Shipping: { cents: 495 }`",
                ));
                return None;
            }
        };
        // The first is meant for editors, and the second holds anchors.
        tables.retain(|table| {
            table.key() != "$schema" && !(kind == Kind::Yaml && table.key().starts_with("x-"))
        });
        if tables.is_empty() {
            let remedy = "see that it was saved whole, or take it out of the topology's `settings`";
            report.add(source.place(0..0).error("this file holds no settings", remedy).warning());
        }
        tables.retain(|Written { key, content, .. }| {
            let (cause, remedy) = match content {
                _ if is_own_table(key) => {
                    ("is Weaver's own, and not a setting", "move it to weaver.toml")
                }
                Content::Table(_) | Content::Unset => return true,
                _ => (
                    "is not a table of settings",
                    "put settings below their component's name, with a space after each colon",
                ),
            };
            report.add(key.place.error(format!("this {cause}"), remedy));
            false
        });
        Some((source, tables))
    }
}

/// The whole of a file, in whichever format it has.
pub(super) fn parse(source: &Arc<Source>, report: &mut Report) -> Option<Written> {
    match source.kind {
        Kind::Yaml => super::yaml::parse(source).map_err(|problem| report.add(problem)).ok(),
        Kind::Json => super::json::parse(source).map_err(|problem| report.add(problem)).ok(),
        Kind::Config | Kind::Topology => {
            Some(Written::read(reader::parse(source, report)?, report))
        }
    }
}
