//! Who is rolling out. The hosts store this, so a new field needs a default.

use serde::{Deserialize, Serialize};

/// One run of a controller.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) id: String,
    /// `USER@MACHINE`.
    pub(crate) who: String,
    /// In seconds since 1970.
    pub(crate) began: u64,
    /// What it set out to do, in words.
    pub(crate) goal: String,
    /// What the operator has called the release.
    #[serde(default)]
    pub(crate) label: Option<String>,
    pub(crate) is_rollback: bool,
    /// How it ended, in words. `None` while it lasts, and if it was cut off.
    pub(crate) outcome: Option<String>,
}

impl Run {
    /// A run that this user begins now.
    pub(crate) fn begin(goal: &str) -> Self {
        let user = ["USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
        let user = user.unwrap_or_else(|| format!("uid-{}", rustix::process::getuid().as_raw()));
        Self {
            id: format!("{:016x}", weavelet_wire::unique_id()),
            who: format!("{user}@{}", rustix::system::uname().nodename().to_string_lossy()),
            began: std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            goal: goal.to_owned(),
            label: None,
            is_rollback: false,
            outcome: None,
        }
    }

    pub(crate) fn began_at(&self) -> String {
        // A time beyond the year 9999 could not be shown.
        let began = std::time::Duration::from_secs(self.began.min(1 << 37));
        humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + began).to_string()
    }
}
