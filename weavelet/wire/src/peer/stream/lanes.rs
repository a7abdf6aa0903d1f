//! Keeps small payloads out of the queues that large ones build.
//!
//! Once bytes are written, nothing on their connection can overtake them, and on a thin link they may
//! wait for seconds in the buffers along the way. So large payloads have a connection of their own.

use serde::{Deserialize, Serialize};

use super::Outbox;

/// One of the two connections to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Lane {
    /// For payloads of up to 16 KiB, which take 66 ms at 2 Mbit/s.
    Small,
    /// For all others.
    Bulk,
}

impl Lane {
    /// The one for a payload of `len` bytes.
    pub fn of(len: usize) -> Self {
        if len > 16 << 10 { Self::Bulk } else { Self::Small }
    }
}

/// The outbox of each lane. A call's `Cancel` must follow it, but its reply may take the other lane.
#[derive(Clone)]
pub struct Lanes {
    /// The outbox of [`Lane::Small`].
    pub small: Outbox,
    /// The outbox of [`Lane::Bulk`].
    pub bulk: Outbox,
}

impl Lanes {
    /// Both lanes share this outbox, as they do behind a load balancer.
    pub fn single(outbox: Outbox) -> Self {
        Self { small: outbox.clone(), bulk: outbox }
    }
}

impl std::ops::Index<Lane> for Lanes {
    type Output = Outbox;

    fn index(&self, lane: Lane) -> &Outbox {
        match lane {
            Lane::Small => &self.small,
            Lane::Bulk => &self.bulk,
        }
    }
}
