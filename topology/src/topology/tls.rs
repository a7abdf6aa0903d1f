//! `[tls]`, and where a deployment's certificates are.

use std::path::{Path, PathBuf};

use crate::name::{Environment, NodeName};
use crate::reader::Table;
use crate::report::Report;
use crate::source::Place;

/// What a topology says about mutual TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsChoice {
    /// It has no `[tls]`, so its addresses decide.
    Unsaid,
    /// It has `[tls]`, or the command line has named a directory.
    On,
    /// It says `tls.enabled = false`.
    Off,
}

/// The directory of certificates and keys.
#[derive(Clone, Debug)]
pub struct TlsDir(pub PathBuf);

/// What one party needs for mutual TLS.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The authority's certificate.
    pub ca: PathBuf,
    /// The party's certificate, followed by any intermediates.
    pub cert: PathBuf,
    /// The party's private key.
    pub key: PathBuf,
}

/// `pki` beside a topology. The files directly in it belong to one topology, which the file `owner`
/// names. Every other deployment has a directory below it, so that no two share a key.
#[derive(Clone, Debug)]
pub struct Pki {
    /// `pki` itself.
    pub top: TlsDir,
    /// Where this deployment's files are if those in `top` are another's.
    pub below: TlsDir,
}

/// `[tls]`, as written.
pub(super) struct TlsTable {
    pub(super) place: Place,
    pub(super) choice: TlsChoice,
    pub(super) dir: Option<TlsDir>,
}

impl TlsTable {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let dir = table.take("dir").and_then(|entry| entry.path(report));
        let is_enabled = table.take("enabled").and_then(|entry| entry.flag(report));
        let place = dir.as_ref().map_or(&table.key.place, |dir| &dir.place).clone();
        table.finish(report);
        let choice = if is_enabled == Some(false) { TlsChoice::Off } else { TlsChoice::On };
        Self { place, choice, dir: dir.map(|dir| TlsDir(dir.value)) }
    }
}

impl Pki {
    pub(super) fn beside(topology: &Path, dir: &Path, environment: Option<&Environment>) -> Self {
        let top = dir.join("pki");
        let below = match environment {
            Some(environment) => top.join(environment.as_str()),
            None => top.join(topology.file_name().unwrap_or_default()),
        };
        Self { top: TlsDir(top), below: TlsDir(below) }
    }

    /// The file that holds the name of the topology whose certificates are in `top`.
    pub fn owner_file(&self) -> PathBuf {
        self.top.0.join("owner")
    }

    /// What that file says, if it is there.
    pub fn owner(&self) -> Option<String> {
        let name = crate::read_regular(&self.owner_file()).ok()?;
        Some(String::from_utf8_lossy(&name).trim().to_owned())
    }

    pub(super) fn is_anothers(&self, file_name: &str) -> bool {
        self.owner().is_some_and(|owner| owner != file_name)
    }

    /// A topology that `names_it` in `tls.dir` reads another's files until it has been given its own.
    pub(super) fn dir_for(&self, file_name: &str, has_environment: bool, names_it: bool) -> TlsDir {
        let has_own = self.below.0.is_dir() && self.owner().is_none_or(|owner| owner != file_name);
        let is_below = has_environment || has_own || !names_it && self.is_anothers(file_name);
        if is_below { self.below.clone() } else { self.top.clone() }
    }
}

impl TlsDir {
    /// A node's files.
    pub fn node(&self, node: &NodeName) -> TlsFiles {
        self.files(node.as_str())
    }

    /// The operator's files.
    pub fn operator(&self) -> TlsFiles {
        self.files("operator")
    }

    /// The files of someone who may only look. No node has a dot in its name.
    pub fn viewer(&self) -> TlsFiles {
        self.files("viewer.operator")
    }

    /// The authority's own files.
    pub fn authority(&self) -> TlsFiles {
        self.files("ca")
    }

    fn files(&self, stem: &str) -> TlsFiles {
        TlsFiles {
            ca: self.0.join("ca.pem"),
            cert: self.0.join(format!("{stem}.pem")),
            key: self.0.join(format!("{stem}.key")),
        }
    }
}
