//! Looks after the one of tokio's workers that watches the sockets.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::Handle;

const PAUSE_WHILE_BUSY: Duration = Duration::from_millis(10);
const PAUSE_WHILE_IDLE: Duration = Duration::from_millis(40);

/// Keeps one method that computes from holding up other calls while a core is idle.
///
/// When the worker that watches the sockets takes up a task that keeps its thread, the others may all be
/// asleep, and nothing wakes them (tokio#4730).
pub(super) struct Workers {
    runtime: Handle,
    /// How often each had gone to sleep or woken at the last look. It is even for one that is awake.
    turns: Vec<u64>,
}

impl Workers {
    pub(super) fn of(runtime: Handle) -> Self {
        Self { turns: vec![1; runtime.metrics().num_workers()], runtime }
    }

    /// Wakes a worker if another has not paused since the last look. Returns when to look again.
    pub(super) fn keep_sockets_watched(&mut self) -> Duration {
        let metrics = self.runtime.metrics();
        let mut is_one_kept = false;
        let mut awake = 0;
        for (worker, turns) in self.turns.iter_mut().enumerate() {
            let before = std::mem::replace(turns, metrics.worker_park_unpark_count(worker));
            if turns.is_multiple_of(2) {
                awake += 1;
                is_one_kept |= *turns == before;
            }
        }
        if is_one_kept && awake < self.turns.len() {
            self.runtime.spawn(async {}.boxed());
        }
        if awake > 0 { PAUSE_WHILE_BUSY } else { PAUSE_WHILE_IDLE }
    }
}
