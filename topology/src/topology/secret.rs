//! A secret that the topology names for Weaver's own use.

use crate::private_file::PrivateFile;
use crate::reader::Entry;
use crate::report::Report;
use crate::settings::{Reference, Secret, without_line_end};

/// It has the forms of a secret among the settings, with paths that are relative to the topology.
#[derive(Clone, Debug)]
pub enum TopologySecret {
    /// Written out.
    Text(Secret),
    /// `{ file = … }` or `{ command = … }`.
    Private(PrivateFile),
    /// `{ env = … }`.
    Variable(String),
    /// `{ credential = … }`.
    Credential(String),
}

impl TopologySecret {
    /// `credential` stands in for a file or a command.
    pub(super) fn read(entry: Entry<'_>, credential: &str, report: &mut Report) -> Option<Self> {
        if !entry.value.is_table() {
            return Some(Self::Text(Secret::new(entry.text(report)?.value)));
        }
        let place = entry.place.clone();
        let mut entries = entry.table(report)?.entries;
        let only = entries.pop().filter(|_| entries.is_empty());
        let kind = only.as_ref().map(|only| only.key.value.clone()).unwrap_or_default();
        Some(match (kind.as_str(), only) {
            ("file", Some(path)) => Self::Private(PrivateFile::new(path.path(report)?, credential)),
            ("command", Some(words)) => {
                Self::Private(PrivateFile::of_command(words, credential, report)?)
            }
            ("env", Some(name)) => Self::Variable(name.text(report)?.value),
            ("credential", Some(name)) => Self::Credential(name.text(report)?.value),
            _ => {
                let help = "write text, or a table with just one of `file`, `env`, `credential` and `command`";
                report.add(place.error("this is no form of a secret", help));
                return None;
            }
        })
    }

    /// What a deployer must ship for it, if anything.
    pub fn private_file(&self) -> Option<&PrivateFile> {
        if let Self::Private(file) = self { Some(file) } else { None }
    }

    /// What a list of credentials calls it, unless it is written out.
    pub(crate) fn credential(&self) -> Option<String> {
        match self {
            Self::Text(_) => None,
            Self::Private(file) => Some(file.credential.clone()),
            Self::Variable(name) => Some(crate::credential::for_variable(name)),
            Self::Credential(name) => Some(name.clone()),
        }
    }

    /// Its value, where a node runs.
    pub fn fetch(&self) -> Result<Secret, String> {
        let text = match self {
            Self::Text(secret) => return Ok(secret.clone()),
            Self::Private(file) => file
                .text()
                .map(without_line_end)
                .map_err(|error| format!("cannot read {file}: {error}")),
            Self::Variable(name) => Reference::Variable(name.clone()).read("".as_ref()),
            Self::Credential(name) => Reference::Credential(name.clone()).read("".as_ref()),
        };
        text.map(Secret::new)
    }
}
