//! How much of a node's work has failed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How many things there were, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// All of them.
    pub total: u64,
    /// Those that failed.
    pub failed: u64,
}

impl Tally {
    /// Counts `other` too.
    pub fn add(&mut self, other: Self) {
        self.total = self.total.saturating_add(other.total);
        self.failed = self.failed.saturating_add(other.failed);
    }

    fn since(self, earlier: Self) -> Self {
        let failed = self.failed.saturating_sub(earlier.failed);
        // The two counters are not read at one instant.
        Self { total: self.total.saturating_sub(earlier.total).max(failed), failed }
    }
}

/// The work of some nodes in some time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    /// HTTP requests. One fails with a status of 500 or more, or with no response.
    pub requests: Tally,
    /// The calls that were made, by `Component.method`.
    pub calls: BTreeMap<String, Tally>,
}

impl Figures {
    /// Counts `other` too.
    pub fn add(&mut self, other: &Self) {
        self.requests.add(other.requests);
        for (method, tally) in &other.calls {
            self.calls.entry(method.clone()).or_default().add(*tally);
        }
    }

    /// What has been added to `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let before = |method| earlier.calls.get(method).copied().unwrap_or_default();
        let calls =
            self.calls.iter().map(|(method, now)| (method.clone(), now.since(before(method))));
        Self { requests: self.requests.since(earlier.requests), calls: calls.collect() }
    }
}
