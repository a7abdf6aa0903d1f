//! What a node and a rollout on its host tell each other.
//!
//! The rollout speaks through the [`LiveFile`], which all of an app's nodes on the host read. Each
//! node has a [handoff socket](handoff), where it takes connections and gives its [`NodeReport`].

mod figures;
pub mod handoff;
mod live;
pub mod schedule;

use serde::{Deserialize, Serialize};

pub use figures::{Figures, Tally};
pub use live::{Committed, Directive, LiveFile, Share, Standing};

/// What a rollout needs to know of a node, beyond its status line.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeReport {
    /// Tells this process from every other.
    pub incarnation: u64,
    /// Since it started.
    pub lifetime: Figures,
    /// Of the last ten to twenty seconds.
    pub recent: Figures,
    /// The components that it calls, and of which it reaches no replica.
    pub lacking: Vec<String>,
    /// Whether it has stopped a singleton, which only a restart brings back.
    pub has_stopped_singleton: bool,
}
