//! A schedule's files in the state directory. Its node keeps them, and a rollout looks at them.
//!
//! Each is named after the schedule's key: its component's full name, a dot, and its parameter's name.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

const PREFIX: &str = ".schedule-";
/// A rollout renews its pause with each order. That of one which has died ends after this.
const PAUSE_LASTS: Duration = Duration::from_secs(30);

/// What is known of a schedule's rounds. Its times are in seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// The expression that `since` belongs to.
    pub cron: String,
    /// No time up to this one is due.
    pub since: i64,
    /// The due time of the last round that began by itself.
    pub last: Option<i64>,
    /// The round that has begun and not ended.
    #[serde(default)]
    pub open: Option<Round>,
    /// The round that was cut short, until a later one has finished.
    #[serde(default)]
    pub cut: Option<Round>,
    /// When a round last came to its end, and had not failed.
    #[serde(default)]
    pub finished: Option<i64>,
}

/// One attempt at a due time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Round {
    /// In seconds since 1970.
    pub due: i64,
    /// The first is 1.
    pub attempt: u8,
}

impl Record {
    /// Of two records of one schedule, the later has the greater age.
    pub fn age(&self) -> impl Ord + use<> {
        (self.last, self.finished, self.open.is_some(), self.since)
    }
}

/// The file with the schedule's [`Record`].
pub fn record_file(state_dir: &Path, key: &str) -> PathBuf {
    state_dir.join(format!("{PREFIX}{key}.json"))
}

/// The file that is locked for the length of a round.
pub fn lock_file(state_dir: &Path, key: &str) -> PathBuf {
    state_dir.join(format!("{PREFIX}{key}.lock"))
}

/// The keys of the schedules that have a record here.
pub fn keys(state_dir: &Path) -> Vec<String> {
    let key = |name: &str| Some(name.strip_prefix(PREFIX)?.strip_suffix(".json")?.to_owned());
    let entries = state_dir.read_dir().into_iter().flatten().flatten();
    entries.filter_map(|entry| key(entry.file_name().to_str()?)).collect()
}

/// The file with which a rollout keeps new rounds from beginning on nodes that it is about to stop.
pub fn pause_file(state_dir: &Path) -> PathBuf {
    state_dir.join(format!("{PREFIX}pause"))
}

/// Whether that file is there, and has been written lately.
pub fn is_paused(state_dir: &Path) -> bool {
    let written = pause_file(state_dir).metadata().and_then(|file| file.modified());
    written.is_ok_and(|time| time.elapsed().is_ok_and(|age| age < PAUSE_LASTS))
}
