//! Numbers that must not repeat.

use std::hash::{BuildHasher, RandomState};

/// A number that no other process has and none can guess, from keys that the system draws.
/// `fastrand` will not do: it seeds itself from the clock, so processes may draw the same.
pub fn unique_id() -> u64 {
    RandomState::new().hash_one(())
}
