//! How much of a node's work has failed, and how long it has taken.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How many things there were, and how many of them failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    /// All of them.
    pub total: u64,
    /// How many have failed.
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

/// Counts of times. The one at index `n` is of those under 2ⁿ ms that no earlier one has counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Times(pub Vec<u64>);

impl Times {
    /// Counts one more.
    pub fn record(&mut self, time: Duration) {
        let index = (u128::BITS - time.as_millis().leading_zeros()) as usize;
        self.0.resize(self.0.len().max(index + 1), 0);
        self.0[index] += 1;
    }

    /// Counts `other` too.
    pub fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(sum, count)| *sum = sum.saturating_add(*count));
    }

    /// The sum of the counts from this index on.
    pub fn count_from(&self, index: usize) -> u64 {
        self.0.iter().skip(index).fold(0, |sum, &count| sum.saturating_add(count))
    }

    fn since(&self, earlier: &Self) -> Self {
        let before = earlier.0.iter().chain(std::iter::repeat(&0));
        Self(self.0.iter().zip(before).map(|(now, before)| now.saturating_sub(*before)).collect())
    }
}

/// How long whole requests to some paths have waited for their responses to begin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Route {
    /// The requests that have had a status below 400.
    pub answered: Times,
    /// The requests whose clients have left.
    pub abandoned: Times,
    /// The requests that are waiting now.
    pub waiting: Times,
}

impl Route {
    /// Paths with the same first segment are one section. Their keys give one quotient by this number.
    pub const IN_SECTION: u16 = 8;
}

/// The HTTP requests of one listener.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Served {
    /// One fails with a status of 500 or more, or if its handler panics.
    pub requests: Tally,
    /// By a hash of the method and the path, so that their number is bounded and no path is told.
    pub routes: BTreeMap<u16, Route>,
}

impl Served {
    fn add(&mut self, other: &Self) {
        self.requests.add(other.requests);
        for (&key, route) in &other.routes {
            let sum = self.routes.entry(key).or_default();
            sum.answered.add(&route.answered);
            sum.abandoned.add(&route.abandoned);
            sum.waiting.add(&route.waiting);
        }
    }

    fn since(&self, earlier: &Self) -> Self {
        let since = |now: &Route, before: &Route| Route {
            answered: now.answered.since(&before.answered),
            abandoned: now.abandoned.since(&before.abandoned),
            waiting: now.waiting.clone(),
        };
        let routes = differences(&self.routes, &earlier.routes, since);
        Self { requests: self.requests.since(earlier.requests), routes }
    }
}

/// The work of some nodes in some time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Figures {
    /// The HTTP requests of all listeners.
    pub requests: Tally,
    /// By their names.
    pub listeners: BTreeMap<String, Served>,
    /// The calls that were made and not cancelled, by `Component.method`.
    pub calls: BTreeMap<String, Tally>,
}

impl Figures {
    /// Counts `other` too.
    pub fn add(&mut self, other: &Self) {
        self.requests.add(other.requests);
        for (name, served) in &other.listeners {
            self.listeners.entry(name.clone()).or_default().add(served);
        }
        for (method, tally) in &other.calls {
            self.calls.entry(method.clone()).or_default().add(*tally);
        }
    }

    /// What has been added to `earlier`, and what is waiting now.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            requests: self.requests.since(earlier.requests),
            listeners: differences(&self.listeners, &earlier.listeners, Served::since),
            calls: differences(&self.calls, &earlier.calls, |now, before| now.since(*before)),
        }
    }
}

fn differences<K: Clone + Ord, V: Default>(
    now: &BTreeMap<K, V>,
    earlier: &BTreeMap<K, V>,
    since: impl Fn(&V, &V) -> V,
) -> BTreeMap<K, V> {
    let none = V::default();
    now.iter()
        .map(|(key, now)| (key.clone(), since(now, earlier.get(key).unwrap_or(&none))))
        .collect()
}
