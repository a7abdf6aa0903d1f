//! An app's directory on a host.
//!
//! ```text
//! /opt/weaver/APP/releases/HASH/   a release
//!                 pki/             the certificates of this host's nodes
//!                 live             the id that may accept from the listeners
//!                 history.json     the current and the previous release
//! ```

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use weaver_topology::{NodeName, TlsDir};

use crate::file::{Mode, write_file};
use crate::release::slug;
use crate::rollout::History;

pub(crate) struct Home {
    pub(crate) dir: PathBuf,
}

impl Home {
    pub(crate) fn of(app: &str) -> Self {
        Self { dir: Path::new("/opt/weaver").join(slug(app)) }
    }

    pub(super) fn release(&self, hash: &str) -> PathBuf {
        self.dir.join("releases").join(hash)
    }

    pub(super) fn pki(&self) -> PathBuf {
        self.dir.join("pki")
    }

    pub(super) fn live_file(&self) -> PathBuf {
        self.dir.join("live")
    }

    pub(super) fn unfinished(&self) -> PathBuf {
        self.dir.join("unfinished")
    }

    pub(super) fn live(&self) -> Vec<String> {
        std::fs::read_to_string(self.live_file())
            .unwrap_or_default()
            .lines()
            .map(str::to_owned)
            .collect()
    }

    pub(super) fn history(&self) -> Result<Option<History>> {
        let path = self.dir.join("history.json");
        let read = || anyhow::Ok(serde_json::from_slice(&std::fs::read(&path)?)?);
        path.exists()
            .then(read)
            .transpose()
            .with_context(|| format!("cannot read {}", path.display()))
    }

    pub(super) fn commit(&self, history: &History) -> Result<()> {
        write_file(
            &self.dir.join("history.json"),
            serde_json::to_vec_pretty(history)?,
            Mode::Public,
        )
    }

    /// Newest first.
    pub(super) fn releases(&self) -> Vec<String> {
        let mut entries: Vec<_> =
            self.dir.join("releases").read_dir().into_iter().flatten().flatten().collect();
        entries.sort_by_key(|entry| {
            std::cmp::Reverse(entry.metadata().and_then(|dir| dir.modified()).ok())
        });
        entries.iter().map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
    }

    /// Keeps the releases in `keep` and `spare` more, and the keys of `nodes`.
    pub(super) fn prune(
        &self,
        keep: Option<&History>,
        spare: usize,
        nodes: &[NodeName],
    ) -> Result<()> {
        let kept =
            keep.into_iter().flat_map(|history| history.previous.iter().chain([&history.current]));
        let is_spare =
            |release: &String| !kept.clone().any(|deployed| deployed.target.release == *release);
        for release in self.releases().into_iter().filter(is_spare).skip(spare) {
            std::fs::remove_dir_all(self.release(&release))?;
        }
        let files = nodes.iter().map(|node| TlsDir(self.pki()).node(node));
        let needed: Vec<PathBuf> =
            files.flat_map(|files| [files.ca, files.cert, files.key]).collect();
        for entry in self
            .pki()
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .filter(|entry| !needed.contains(&entry.path()))
        {
            std::fs::remove_file(entry.path())?;
        }
        Ok(())
    }
}
