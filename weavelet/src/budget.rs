//! A bound on calls under way, and on their bytes.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use weaver_topology::{ByteSize, Limits};

pub(crate) struct Budget {
    calls: AtomicUsize,
    bytes: AtomicUsize,
    limits: Limits,
}

/// One call's share, given back when it is dropped.
pub(crate) struct Share {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self { calls: AtomicUsize::new(0), bytes: AtomicUsize::new(0), limits })
    }

    /// Fails with the limit that was reached.
    pub(crate) fn take(self: &Arc<Self>, bytes: usize) -> Result<Share, String> {
        let share = Share { budget: Arc::clone(self), bytes };
        let (max_calls, max_bytes) = (self.limits.max_calls, self.limits.max_call_bytes());
        match (self.calls.fetch_add(1, Relaxed), self.bytes.fetch_add(bytes, Relaxed)) {
            (calls, _) if calls >= max_calls => {
                Err(format!("{max_calls} calls under way (`max_calls`)"))
            }
            (_, held) if held + bytes > max_bytes => {
                Err(format!("{} of requests under way", ByteSize(max_bytes)))
            }
            _ => Ok(share),
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.calls.fetch_sub(1, Relaxed);
        self.budget.bytes.fetch_sub(self.bytes, Relaxed);
    }
}
