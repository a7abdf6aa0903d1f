//! What a controller puts on a host before any program of Weaver's has run there.
//!
//! ```text
//! /opt/weaver/APP/agents/HASH   a `weaver` that takes a controller's orders
//!                 incoming/     archives that are yet to be unpacked
//!                 reserve       room for a rollback on a full disk
//! ```
//!
//! That is the deployment's own directory, unless it was given its environment later and kept its paths.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::home::{self, ROOT};
use crate::app::release::slug;

/// What another run has brought may be in use for this long, while that run waits for the lock.
const IN_USE: Duration = Duration::from_secs(3600);
/// Far more than a run's records and units take.
const ROOM_FOR_RECORDS: u64 = 8 << 20;

pub(crate) struct Inbox {
    pub(crate) dir: PathBuf,
}

impl Inbox {
    pub(crate) fn of(deployment: &str) -> Self {
        Self { dir: Path::new(ROOT).join(slug(deployment)) }
    }

    pub(crate) fn agents(&self) -> PathBuf {
        self.dir.join("agents")
    }

    pub(crate) fn incoming(&self) -> PathBuf {
        self.dir.join("incoming")
    }

    pub(crate) fn reserve(&self) -> PathBuf {
        self.dir.join("reserve")
    }

    fn has_room(&self, bytes: u64) -> bool {
        // Root may use the blocks that a file system keeps back, so those count.
        rustix::fs::statvfs(&self.dir).is_ok_and(|disk| disk.f_bfree * disk.f_frsize >= bytes)
    }

    /// Sets room aside for a run's records, and for a `weaver` of another version.
    pub(super) fn fill_reserve(&self) -> Result<()> {
        let size = std::env::current_exe()?.metadata()?.len() + ROOM_FOR_RECORDS;
        if !self.reserve().exists() && self.has_room(2 * size) {
            let file = tempfile::NamedTempFile::new_in(&self.dir)?;
            // A file system that cannot set room aside has to do without.
            if rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, size).is_ok() {
                file.persist(self.reserve())?;
            }
        }
        Ok(())
    }

    /// Frees that room, if there is no other.
    pub(super) fn make_room(&self) -> Result<()> {
        if self.has_room(ROOM_FOR_RECORDS) { Ok(()) } else { home::remove(&self.reserve()) }
    }

    /// Removes what earlier runs have brought.
    pub(super) fn prune(&self) -> Result<()> {
        let own = std::env::current_exe()?;
        let is_stale = |path: &PathBuf| {
            path.file_name() != own.file_name()
                && home::modified(path).elapsed().is_ok_and(|age| age > IN_USE)
        };
        let all = [self.agents(), self.incoming()].map(|dir| home::entries(&dir));
        all.into_iter().flatten().filter(is_stale).try_for_each(|path| home::remove(&path))
    }
}
