//! Which replica a call belongs to. Every caller and every release must agree on that for a routing key.

use std::net::SocketAddr;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// What keys are hashed with to find their replica.
#[derive(Clone, Copy)]
pub struct RoutingId {
    /// The id that the replica announces, which stays the same when it restarts.
    pub announced: u64,
    /// A hash of its address, to tell apart replicas that announce the same id.
    pub address: u64,
}

impl RoutingId {
    /// For the replica at `address`.
    pub fn new(announced: u64, address: SocketAddr) -> Self {
        Self { announced, address: xxh3_64(address.to_string().as_bytes()) }
    }

    /// A key goes to the replica with the lowest rank (rendezvous hashing), so losing a replica moves
    /// only its own keys.
    pub fn rank(self, key: u64) -> (u64, u64) {
        let score = |id| !xxh3_64_with_seed(&key.to_le_bytes(), id);
        (score(self.announced), score(self.address))
    }
}

/// What SRV records say of a replica.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Preference {
    /// It gets calls only while none with a lower number can take them. The lowest is 0.
    pub priority: u16,
    /// Its share of calls, where the heaviest of its priority has 1.
    pub weight: f32,
}

impl Default for Preference {
    fn default() -> Self {
        Self { priority: 0, weight: 1.0 }
    }
}

impl Preference {
    /// From a record's priority and weight, and those of all records of its name.
    pub(crate) fn among((priority, weight): (u16, u16), all: &[(u16, u16)]) -> Self {
        let first = all.iter().map(|other| other.0).min().unwrap_or(priority);
        let heaviest = all.iter().filter(|other| other.0 == priority).map(|other| other.1).max();
        // RFC 2782 gives a weight of 0 "a very small chance" beside others.
        let weight = heaviest
            .filter(|&most| most > 0)
            .map_or(1.0, |most| f32::from(weight) / f32::from(most));
        Self { priority: priority - first, weight: weight.max(0.001) }
    }
}
