//! An app's directory on a host.
//!
//! ```text
//! /opt/weaver/APP/releases/HASH/   a release
//!                 pki/             the certificates of this host's nodes; a later authority's are in pki-HASH/
//!                 live             the id that may accept from the listeners
//!                 history.json     the current release, and those before it
//!                 runs.json        the last runs
//!                 name             what the history calls this host
//!                 unfinished       there while a run has not come to its end
//!                 trial.json       there while a release is on trial
//!                 agents/HASH      a `weaver` that takes a controller's orders
//!                 incoming/        archives that are yet to be unpacked
//! ```

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use weaver_topology::TlsDir;

use crate::file::{Mode, write_file};
use crate::release::{self, slug};
use crate::rollout::state::{History, Run, Service};
use crate::rollout::trial::Trial;

const ROOT: &str = "/opt/weaver";
const MAX_RUNS: usize = 50;
/// What another run has brought may be in use for this long, while that run waits for the lock.
const IN_USE: Duration = Duration::from_secs(3600);

pub(crate) struct Home {
    pub(crate) dir: PathBuf,
}

impl Home {
    pub(crate) fn of(app: &str) -> Self {
        Self { dir: Path::new(ROOT).join(slug(app)) }
    }

    /// Those of the host's other apps.
    pub(super) fn others(&self) -> impl Iterator<Item = Self> {
        entries(ROOT.as_ref()).into_iter().filter(|dir| *dir != self.dir).map(|dir| Self { dir })
    }

    pub(super) fn release(&self, hash: &str) -> PathBuf {
        self.dir.join("releases").join(hash)
    }

    pub(crate) fn agents(&self) -> PathBuf {
        self.dir.join("agents")
    }

    pub(crate) fn incoming(&self) -> PathBuf {
        self.dir.join("incoming")
    }

    /// Each authority has a directory of its own, so that no running release ever loses its keys.
    pub(super) fn keys(&self, authority: &str) -> TlsDir {
        let (first, later) =
            (TlsDir(self.dir.join("pki")), TlsDir(self.dir.join(format!("pki-{authority}"))));
        match std::fs::read(first.authority().cert) {
            Ok(certificate) if release::hash(&certificate) == authority => first,
            Err(_) if !later.0.exists() => first,
            _ => later,
        }
    }

    pub(super) fn live_file(&self) -> PathBuf {
        self.dir.join("live")
    }

    pub(super) fn trial_file(&self) -> PathBuf {
        self.dir.join("trial.json")
    }

    pub(super) fn name(&self) -> Option<String> {
        std::fs::read_to_string(self.dir.join("name")).ok().map(|name| name.trim().to_owned())
    }

    /// The first name sticks, so that an inventory and a topology may each have their own.
    pub(super) fn take_name(&self, name: &str) -> Result<()> {
        self.name()
            .map_or_else(|| write_file(&self.dir.join("name"), name, Mode::Public), |_| Ok(()))
    }

    pub(super) fn history(&self) -> Result<Option<History>> {
        read(&self.dir.join("history.json"))
    }

    pub(super) fn commit(&self, history: &History) -> Result<()> {
        write(&self.dir.join("history.json"), history)
    }

    /// With the id of its run.
    pub(super) fn trial(&self) -> Result<Option<(String, Trial)>> {
        read(&self.trial_file())
    }

    pub(super) fn set_trial(&self, trial: Option<&(String, Trial)>) -> Result<()> {
        trial.map_or_else(|| remove(&self.trial_file()), |trial| write(&self.trial_file(), trial))
    }

    /// The list is only for people to read, so one that is damaged begins anew.
    pub(super) fn runs(&self) -> Vec<Run> {
        read(&self.dir.join("runs.json")).ok().flatten().unwrap_or_default()
    }

    pub(super) fn begin(&self, run: &Run) -> Result<()> {
        write_file(&self.dir.join("unfinished"), "", Mode::Public)?;
        let mut runs = self.runs();
        runs.push(run.clone());
        write(&self.dir.join("runs.json"), &runs[runs.len().saturating_sub(MAX_RUNS)..])
    }

    /// Does nothing for a run that has changed nothing.
    pub(super) fn note_outcome(&self, run: &str, outcome: &str) -> Result<()> {
        let mut runs = self.runs();
        let Some(own) = runs.iter_mut().find(|known| known.id == run) else { return Ok(()) };
        own.outcome = Some(outcome.to_owned());
        write(&self.dir.join("runs.json"), &runs)
    }

    pub(super) fn is_unfinished(&self) -> bool {
        self.dir.join("unfinished").exists()
    }

    pub(super) fn finish(&self) -> Result<()> {
        remove(&self.dir.join("unfinished"))
    }

    /// Newest first.
    pub(super) fn releases(&self) -> Vec<String> {
        let dirs = entries(&self.dir.join("releases"));
        dirs.iter().filter_map(|dir| Some(dir.file_name()?.to_str()?.to_owned())).collect()
    }

    /// Keeps the releases that are installed or can be rolled back to, with the keys of their nodes.
    /// There is room for two releases and `spare` more, and any others get what is left of that.
    pub(super) fn prune(&self, spare: usize, services: &[Service]) -> Result<()> {
        let history = self.history()?;
        let known: Vec<_> = history
            .iter()
            .flat_map(|history| std::iter::once(&history.current).chain(history.before()))
            .collect();
        let is_needed = |release: &String| {
            known.iter().any(|known| known.target.release == *release)
                || services.iter().any(|service| service.release == *release)
        };
        let room = (spare + 2).saturating_sub(known.len());
        let releases = self.releases().into_iter().filter(|release| !is_needed(release)).skip(room);
        let mut unneeded: Vec<PathBuf> = releases.map(|release| self.release(&release)).collect();

        let current = known.first();
        if services.iter().all(|service| current.is_some_and(|current| current.matches(service))) {
            let keys = current.map(|current| self.keys(&current.target.authority));
            let name = self.name().unwrap_or_default();
            let nodes =
                history.iter().flat_map(History::all).flat_map(|known| known.target.nodes(&name));
            let nodes = nodes.chain(services.iter().map(|service| &service.node));
            let files = nodes.filter_map(|node| Some(keys.as_ref()?.node(node)));
            let needed: Vec<PathBuf> =
                files.flat_map(|files| [files.ca, files.cert, files.key]).collect();
            let is_keys = |dir: &PathBuf| {
                dir.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"pki"))
            };
            for dir in entries(&self.dir).into_iter().filter(is_keys) {
                let is_current = keys.as_ref().is_some_and(|keys| keys.0 == dir);
                let paths = if is_current { entries(&dir) } else { vec![dir] };
                unneeded.extend(paths.into_iter().filter(|path| !needed.contains(path)));
            }
        }

        let own = std::env::current_exe()?;
        let is_stale = |path: &PathBuf| {
            path.file_name() != own.file_name()
                && modified(path).elapsed().is_ok_and(|age| age > IN_USE)
        };
        unneeded.extend(
            [self.agents(), self.incoming()].iter().flat_map(|dir| entries(dir)).filter(is_stale),
        );
        // The first version of the role kept its agent here.
        unneeded.push(self.dir.join("weaver"));
        unneeded.iter().try_for_each(|path| remove(path))
    }
}

fn modified(path: &Path) -> SystemTime {
    path.metadata().and_then(|entry| entry.modified()).unwrap_or(SystemTime::UNIX_EPOCH)
}

/// Newest first. A directory that is not there has none.
pub(super) fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort_by_cached_key(|path| std::cmp::Reverse(modified(path)));
    paths
}

/// Removes a file or a whole directory, if it is there.
pub(super) fn remove(path: &Path) -> Result<()> {
    let removed = match path.symlink_metadata() {
        Ok(entry) if entry.is_dir() => std::fs::remove_dir_all(path),
        Ok(_) => std::fs::remove_file(path),
        Err(_) => Ok(()),
    };
    removed.with_context(|| format!("cannot remove {}", path.display()))
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let value = match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
    };
    value.map(Some).with_context(|| format!("cannot read {}", path.display()))
}

fn write(path: &Path, value: &(impl Serialize + ?Sized)) -> Result<()> {
    write_file(path, serde_json::to_vec_pretty(value)?, Mode::Public)
}
