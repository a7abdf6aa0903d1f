//! A schedule's file in the state directory: the last time that was taken, and a lock for its rounds.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    /// The expression that `since` belongs to.
    pub(super) cron: String,
    /// No time up to this one is due.
    pub(super) since: i64,
    /// The due time of the last round that began.
    pub(super) last: Option<i64>,
}

pub(super) fn path(state_dir: &Path, key: &str, extension: &str) -> PathBuf {
    state_dir.join(format!(".schedule-{key}.{extension}"))
}

impl Record {
    /// `None` if there is none yet.
    pub(super) fn read(path: &Path) -> io::Result<Option<Self>> {
        match std::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            // One that is damaged begins anew, which repeats nothing.
            bytes => Ok(serde_json::from_slice(&bytes?).ok()),
        }
    }

    /// Returns once it would survive a loss of power.
    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let dir = path.parent().unwrap_or(path);
        let mut file = tempfile::Builder::new().prefix(".schedule-").tempfile_in(dir)?;
        file.write_all(&serde_json::to_vec(self)?)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(dir)?.sync_all()
    }
}
