//! A deployment's directory on a host. `APP` is the app's name, with its environment if it has one.
//!
//! ```text
//! /opt/weaver/APP.owner            whose all of this is; it stays for as long as there is state
//! /opt/weaver/APP/releases/HASH/   a release
//!                 pki/             the certificates of this host's nodes; a later authority's are in pki-HASH/
//!                 live             the id that may accept from the listeners
//!                 history.json     the current release, and those before it
//!                 runs.json        the last runs
//!                 name             what the history calls this host
//!                 unfinished       there while a run has not come to its end
//!                 trial.json       there while a release is on trial
//!                 doubt            there while its guard has one
//!                 arriving.json    there while singletons are moving here
//! ```
//!
//! The same directory holds the [`Inbox`](super::Inbox).

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use weaver_topology::{NodeName, TlsDir};

use crate::app::release::share;
use crate::app::release::{self, slug};
use crate::base::file::{Mode, write_file};
use crate::gate::Run;
use crate::hosts::owner::Owner;
use crate::hosts::state::{History, Service};
use crate::hosts::trial::Trial;

pub(super) const ROOT: &str = "/opt/weaver";
const MAX_RUNS: usize = 50;

pub(super) struct Home {
    pub(super) dir: PathBuf,
}

impl Home {
    pub(super) fn of(app: &str) -> Self {
        Self { dir: Path::new(ROOT).join(slug(app)) }
    }

    /// The deployment's name, as its directory has it.
    pub(super) fn slug(&self) -> String {
        self.dir.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// The homes of the host's other deployments.
    pub(super) fn others(&self) -> impl Iterator<Item = Self> {
        let dirs =
            entries(ROOT.as_ref()).into_iter().filter(|dir| dir.is_dir() && *dir != self.dir);
        dirs.map(|dir| Self { dir })
    }

    pub(super) fn owner_file(&self) -> PathBuf {
        self.dir.with_added_extension("owner")
    }

    pub(super) fn owner(&self) -> Result<Option<Owner>> {
        read(&self.owner_file())
    }

    /// With `forgets`, what an earlier owner has committed no longer counts.
    pub(super) fn claim(&self, owner: &Owner, forgets: bool) -> Result<()> {
        let former = ["history.json", "runs.json", "live"].into_iter().filter(|_| forgets);
        former.map(|name| self.dir.join(name)).try_for_each(|path| remove(&path))?;
        write(&self.owner_file(), owner)
    }

    /// Whether the release's files have what these nodes read. One that does not list its nodes is whole.
    pub(super) fn has_share(&self, release: &str, nodes: &[NodeName]) -> Result<bool> {
        let given: Option<Vec<NodeName>> = read(&self.release(release).join(share::NODES))?;
        Ok(given.is_none_or(|given| nodes.iter().all(|node| given.contains(node))))
    }

    pub(super) fn release(&self, hash: &str) -> PathBuf {
        self.dir.join("releases").join(hash)
    }

    /// Each authority has a directory of its own, so that no running release ever loses its keys.
    pub(super) fn keys(&self, authority: &str) -> TlsDir {
        let first = TlsDir(self.dir.join("pki"));
        let later = TlsDir(self.dir.join(format!("pki-{authority}")));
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

    pub(super) fn doubt_file(&self) -> PathBuf {
        self.dir.join("doubt")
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

    /// The short names of the singletons that may still run on another host.
    pub(super) fn arriving(&self) -> Result<Vec<String>> {
        Ok(read(&self.dir.join("arriving.json"))?.unwrap_or_default())
    }

    pub(super) fn set_arriving(&self, names: &[String]) -> Result<()> {
        let path = self.dir.join("arriving.json");
        if names.is_empty() { remove(&path) } else { write(&path, names) }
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
            // A host that is retired keeps no key. A rollback would bring it those that it needs.
            let nodes = nodes.filter(|_| !services.is_empty());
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

        unneeded.iter().try_for_each(|path| remove(path))
    }
}

pub(super) fn modified(path: &Path) -> SystemTime {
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
