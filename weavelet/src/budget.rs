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
        let (mut share, max_calls) =
            (Share { budget: Arc::clone(self), bytes: 0 }, self.limits.max_calls);
        if self.calls.fetch_add(1, Relaxed) >= max_calls {
            return Err(format!("{max_calls} calls under way (`max_calls`)"));
        }
        share.grow(bytes).map(|()| share)
    }
}

impl Share {
    /// Fails with the limit that was reached.
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), String> {
        let max_bytes = self.budget.limits.max_call_bytes();
        self.bytes += bytes;
        if self.budget.bytes.fetch_add(bytes, Relaxed) + bytes > max_bytes {
            return Err(format!("{} of requests under way", ByteSize(max_bytes)));
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.calls.fetch_sub(1, Relaxed);
        self.budget.bytes.fetch_sub(self.bytes, Relaxed);
    }
}
