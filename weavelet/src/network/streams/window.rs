//! How far the writer of a stream may be ahead of its reader.
//!
//! What it has sent lies in the reader's memory for as long as that reads nothing. So a window begins
//! small, and is widened only for a reader that is waiting, out of one budget for the whole process.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The window that every stream has. With the default `max_calls`, these add up to 80 MiB.
pub(super) const LEAST: usize = 8 << 10;
pub(super) const MOST: usize = 1 << 20;
/// What all windows together may have beyond the least.
const BUDGET: usize = 64 << 20;
/// A window takes at most this part of what is left, so that later streams find some too.
const SHARE: usize = 32;

static LEFT: AtomicUsize = AtomicUsize::new(BUDGET);

pub(super) struct Window {
    pub(super) size: usize,
    /// The part of `size` that is from the budget.
    taken: usize,
}

impl Window {
    pub(super) fn new(size: usize) -> Self {
        Self { size, taken: 0 }
    }

    /// Returns by how much it has grown.
    pub(super) fn widen(&mut self) -> usize {
        let more = |left: usize| (left / SHARE).min(MOST).saturating_sub(self.size);
        let take = |left| Some(more(left)).filter(|&more| more > 0).map(|more| left - more);
        let grown = LEFT.fetch_update(Relaxed, Relaxed, take).map_or(0, more);
        self.size += grown;
        self.taken += grown;
        grown
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        LEFT.fetch_add(self.taken, Relaxed);
    }
}
