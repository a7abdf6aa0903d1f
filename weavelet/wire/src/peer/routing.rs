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
