//! What is stored for a singleton with `failover`, in PostgreSQL or in a Lease of Kubernetes.
//!
//! Every later version must read it, so a new field needs a default.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::schedule::Record;

/// By the keys of their schedules.
pub type Records = BTreeMap<String, Record>;

/// Only a replica that has just read it can replace it, so a round is claimed by the same write that
/// proves who holds the lease.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    /// `None` if the last one has let go.
    pub holder: Option<Holder>,
    /// Grows with each holder.
    pub term: u64,
    /// Those of the singleton's schedules.
    pub records: Records,
}

/// One process of one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Holder {
    /// Tells it from every other, and from its own restarts.
    pub incarnation: String,
    /// Its deployment's id.
    pub release: String,
    /// Its node and its machine, in words.
    pub place: String,
}

/// An entry as its store has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stored {
    /// Changes with each write, and never comes back.
    pub version: String,
    /// What was written.
    pub entry: Entry,
    /// The store's own time in milliseconds since 1970, if it tells that.
    pub millis: Option<u64>,
}
