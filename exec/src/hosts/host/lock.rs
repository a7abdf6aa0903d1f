//! The lock that lets one run at a time change an app on this host.
//!
//! It is a lease, so the lock of a controller that has died frees itself. It lies in `/run`, since the
//! clock that it is timed by begins anew at each boot.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::app::release::slug;
use crate::gate::Run;

/// Longer than a round in which another host turns out to be lost.
pub(super) const LEASE: Duration = Duration::from_secs(20);

pub(super) struct Lock(PathBuf);

/// The run that last had the lock. That stays known after the lock has been freed.
#[derive(Serialize, Deserialize)]
struct Lease {
    run: Run,
    /// In seconds of the monotonic clock.
    expires: u64,
}

/// While this lasts, no other process on the host changes the lock, the trial or the live file.
pub(super) struct Exclusive {
    file: File,
    lease: Option<Lease>,
}

pub(super) enum Claim {
    Taken,
    Renewed,
    HeldBy(Run),
    Lost,
}

fn now() -> u64 {
    clock_gettime(ClockId::Monotonic).tv_sec.unsigned_abs()
}

impl Lock {
    pub(super) fn of(app: &str) -> Self {
        Self(format!("/run/weaver-{}.lock", slug(app)).into())
    }

    pub(super) fn exclusive(&self) -> Result<Exclusive> {
        let open = || {
            let mut options = File::options();
            let file = options
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(&self.0)?;
            file.lock()?;
            let lease = serde_json::from_str(&std::io::read_to_string(&file)?).ok();
            std::io::Result::Ok(Exclusive { file, lease })
        };
        open().with_context(|| format!("cannot lock {}", self.0.display()))
    }
}

impl Exclusive {
    /// The run that has the lock now.
    pub(super) fn holder(&self) -> Option<&Run> {
        self.lease.as_ref().filter(|lease| lease.expires > now()).map(|lease| &lease.run)
    }

    pub(super) fn claim(&mut self, run: &Run, may_take: bool) -> Result<Claim> {
        let claim = match self.holder() {
            _ if self.lease.as_ref().is_some_and(|last| last.run.id == run.id) => Claim::Renewed,
            Some(other) => return Ok(Claim::HeldBy(other.clone())),
            None if may_take => Claim::Taken,
            None => return Ok(Claim::Lost),
        };
        self.write(Lease { run: run.clone(), expires: now() + LEASE.as_secs() })?;
        Ok(claim)
    }

    pub(super) fn release(&mut self) -> Result<()> {
        self.lease.take().map_or(Ok(()), |lease| self.write(Lease { expires: 0, ..lease }))
    }

    fn write(&mut self, lease: Lease) -> Result<()> {
        let json = serde_json::to_vec(&lease)?;
        self.file.write_all_at(&json, 0)?;
        self.file.set_len(json.len() as u64)?;
        self.lease = Some(lease);
        Ok(())
    }
}
