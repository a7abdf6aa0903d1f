//! Moves clients that keep their HTTP/1 connections on to another node.
//!
//! Closing an idle connection fails a request that is on its way. A response that says
//! `connection: close` fails none.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

/// Its times are in milliseconds since `born`, and 0 is never.
pub(crate) struct KeptConnections {
    born: Instant,
    last_kept: AtomicU64,
    shed_until: AtomicU64,
}

impl KeptConnections {
    pub(super) fn new() -> Self {
        Self { born: Instant::now(), last_kept: 0.into(), shed_until: 0.into() }
    }

    fn after(&self, time: Duration) -> u64 {
        self.born.elapsed().saturating_add(time).as_millis().try_into().unwrap_or(u64::MAX).max(1)
    }

    /// Has each connection end with its next response, for this long from now.
    pub(crate) fn shed_for(&self, time: Duration) {
        self.shed_until.fetch_max(self.after(time), Relaxed);
    }

    /// Whether a connection is kept after this response.
    pub(super) fn keep(&self) -> bool {
        let now = self.after(Duration::ZERO);
        let is_kept = now >= self.shed_until.load(Relaxed);
        if is_kept {
            self.last_kept.store(now, Relaxed);
        }
        is_kept
    }

    /// Ends when no connection has been kept for this long, so that each client that is at work has had
    /// its next response.
    pub(crate) async fn quiet_for(&self, time: Duration) {
        if let last @ 1.. = self.last_kept.load(Relaxed) {
            tokio::time::sleep_until(self.born + Duration::from_millis(last) + time).await;
        }
    }
}
