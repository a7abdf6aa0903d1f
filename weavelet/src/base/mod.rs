//! What all other layers build on: errors, a call's context, and small containers.

pub(crate) mod clock;
pub(crate) mod context;
pub(crate) mod error;
pub(crate) mod liveness;
pub(crate) mod lock;
pub(crate) mod ring;
pub(crate) mod timer;
pub(crate) mod watched;

use std::hash::{BuildHasher, RandomState};

/// A number that no other process has, from keys that the system draws. `fastrand` will not do: it
/// seeds itself from the clock, so nodes that start together may draw the same.
pub(crate) fn unique_id() -> u64 {
    RandomState::new().hash_one(())
}

/// This machine's name.
pub(crate) fn hostname() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
