//! Keeps a few large buffers for the next large value.
//!
//! An allocator gives such buffers back to the kernel, and each page of a fresh one costs a fault.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use bytes::Bytes;

/// The sizes that are worth keeping, and how many bytes a thread keeps at most.
const SIZES: RangeInclusive<usize> = 16 << 10..=256 << 10;
const MOST: usize = 2 << 20;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Makes room for `more` bytes, in a spare buffer if one fits.
#[inline]
pub(super) fn reserve(buffer: &mut Vec<u8>, more: usize) {
    if SIZES.contains(&more) && buffer.capacity() - buffer.len() < more {
        grow(buffer, more);
    }
}

fn grow(buffer: &mut Vec<u8>, more: usize) {
    let needed = buffer.len() + more;
    let fits = |spare: &Vec<u8>| (needed..2 * needed).contains(&spare.capacity());
    if let Ok(Some(mut spare)) = SPARE.try_with(|all| all.borrow_mut().pop().filter(fits)) {
        spare.extend_from_slice(buffer);
        *buffer = spare;
    }
    buffer.reserve(more);
}

/// Shares `buffer`, and keeps it afterwards if that is worth while.
pub(super) fn share(buffer: Vec<u8>) -> Bytes {
    if SIZES.contains(&buffer.capacity()) { Bytes::from_owner(Lent(buffer)) } else { buffer.into() }
}

struct Lent(Vec<u8>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let mut buffer = std::mem::take(&mut self.0);
        buffer.clear();
        // A thread that is ending keeps nothing.
        let _ = SPARE.try_with(|all| {
            let mut all = all.borrow_mut();
            if all.iter().chain([&buffer]).map(Vec::capacity).sum::<usize>() <= MOST {
                all.push(buffer);
            }
        });
    }
}
