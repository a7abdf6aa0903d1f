//! Lets the rounds of schedules finish, and takes in singletons that move here from another host.

use std::fs::{File, TryLockError};
use std::io::Read;
use std::path::Path;

use anyhow::Result;
use rustix::fs::OFlags;
use weavelet_wire::operator::rollout::schedule::{self, Record};

use super::{Host, Wait, home};
use crate::base::file::{Mode, write_file};
use crate::hosts::order::{Schedules, owner_of};

const LONGEST_RECORD: u64 = 4096;

impl Host {
    pub(super) fn schedules(&self) -> Schedules {
        let dir = self.state_dir();
        let read = |key: String| {
            let file = open_as_root(&schedule::record_file(&dir, &key))?;
            Some((key, serde_json::from_reader(file.take(LONGEST_RECORD)).ok()?))
        };
        schedule::keys(&dir).into_iter().filter_map(read).collect()
    }

    /// A round that outlasts the step is cut short with its node.
    pub(super) fn await_rounds(&self, wait: &Wait) -> Result<bool> {
        let dir = self.state_dir();
        if !dir.exists() {
            return Ok(true);
        }
        // A full disk must not stop a rollback, which then only waits for a gap between two rounds.
        let _ = write_file(&schedule::pause_file(&dir), "", Mode::Public);
        let is_under_way = |key: &String| {
            let lock = open_as_root(&schedule::lock_file(&dir, key));
            lock.is_some_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock)))
        };
        Ok(wait.poll(|| Ok(!schedule::keys(&dir).iter().any(is_under_way)))? || wait.is_last)
    }

    /// Renews a pause that this run has begun.
    pub(super) fn keep_rounds_paused(&self) {
        let dir = self.state_dir();
        if schedule::is_paused(&dir) {
            let _ = write_file(&schedule::pause_file(&dir), "", Mode::Public);
        }
    }

    pub(super) fn resume_rounds(&self) -> Result<()> {
        home::remove(&schedule::pause_file(&self.state_dir()))
    }

    pub(super) fn expect_singletons(&self, names: &[String]) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        let mut arriving = self.home.arriving()?;
        arriving.retain(|name| !names.contains(name));
        arriving.extend_from_slice(names);
        self.home.set_arriving(&arriving)?;
        self.publish(&exclusive)
    }

    pub(super) fn settle_singletons(&self, records: &Schedules) -> Result<()> {
        let dir = self.state_dir();
        let arriving = self.home.arriving()?;
        let known = self.schedules();
        let is_wanted = |(key, record): &(&String, &Record)| {
            arriving.iter().any(|name| name == owner_of(key))
                && known.get(*key).is_none_or(|known| known.age() < record.age())
        };
        // systemd makes the directory when a node starts, and none may have.
        for (key, record) in records.iter().filter(is_wanted).filter(|_| dir.exists()) {
            write_file(
                &schedule::record_file(&dir, key),
                serde_json::to_vec(record)?,
                Mode::Public,
            )?;
        }
        let exclusive = self.lock.exclusive()?;
        self.home.set_arriving(&[])?;
        self.publish(&exclusive)
    }
}

/// The app owns the directory, so the file may be a link or a pipe.
pub(super) fn open_as_root(path: &Path) -> Option<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, rustix::fs::Mode::empty()).ok().map(File::from)
}
