//! What a node and a rollout on its host tell each other.
//!
//! The rollout speaks through the [`LiveFile`], which all of an app's nodes on the host read. Each
//! node has a [handoff socket](handoff), where it takes connections and gives its [`NodeReport`].

mod figures;
pub mod handoff;
pub mod lease;
mod live;
pub mod schedule;

use serde::{Deserialize, Serialize};

use crate::peer::handshake::State;

pub use figures::{Figures, Route, Served, Tally, Times};
pub use live::{Committed, Directive, LiveFile, Share, Standing};

/// All that a rollout knows of how a node is. It comes from the thread that runs none of the app's code.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeReport {
    /// Tells this process from every other.
    pub incarnation: u64,
    /// `None` from a release that was installed by an earlier Weaver, and is as ready as its unit is active.
    pub state: Option<State>,
    /// A peer that it needs and cannot reach, with the reason.
    pub unreachable: Option<String>,
    /// Why one of its listeners cannot serve.
    pub obstacle: Option<String>,
    /// For how long none of the app's workers has been free, if that is more than a moment.
    pub blocked_secs: u64,
    /// Since it started.
    pub lifetime: Figures,
    /// The figures of the last ten to twenty seconds.
    pub recent: Figures,
    /// The components that it calls, and of which it reaches no replica.
    pub lacking: Vec<String>,
    /// Whether it has stopped a singleton, which only a restart brings back.
    pub has_stopped_singleton: bool,
}
