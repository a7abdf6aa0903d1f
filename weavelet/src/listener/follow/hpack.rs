//! Finds the status in a server's compressed headers, as RFC 7541 lays them out.
//!
//! A whole decoder would cost more than the response. Nothing but the status is wanted, and of that only
//! the first digit, its class.

use std::collections::VecDeque;

const STATIC_ENTRIES: usize = 61;
/// As many as a table of 64 KiB can hold. An encoder never refers to one that it has dropped, so the sizes
/// of the entries need not be known.
const MOST_ENTRIES: usize = 2048;

/// For each entry of the dynamic table, newest first, its class if it is a status.
#[derive(Default)]
pub(super) struct Statuses(VecDeque<Option<u8>>);

impl Statuses {
    /// Every block must be given, in order, since each may add to the table.
    pub(super) fn class_in(&mut self, mut block: &[u8]) -> Option<u8> {
        let mut class = None;
        while let Some(&first) = block.first() {
            let field = match first {
                0x80.. => self.entry(integer(&mut block, 7)?),
                0x40.. => {
                    let field = self.literal(&mut block, 6)?;
                    self.0.truncate(MOST_ENTRIES - 1);
                    self.0.push_front(field);
                    field
                }
                // This changes the table's size.
                0x20.. => integer(&mut block, 5).map(|_| None)?,
                _ => self.literal(&mut block, 4)?,
            };
            class = class.or(field);
        }
        class
    }

    fn entry(&self, index: usize) -> Option<u8> {
        match index {
            8..=10 => Some(2),
            11 => Some(3),
            12 | 13 => Some(4),
            14 => Some(5),
            _ => *self.0.get(index.checked_sub(STATIC_ENTRIES + 1)?)?,
        }
    }

    /// The outer `None` says that the block is cut short.
    fn literal(&self, block: &mut &[u8], bits: u32) -> Option<Option<u8>> {
        let name = integer(block, bits)?;
        if name == 0 {
            string(block)?;
        }
        let is_compressed = block.first()? & 0x80 != 0;
        let digit = string(block)?.first().map(|&first| match (is_compressed, first >> 3) {
            (false, _) => first.wrapping_sub(b'0'),
            // The codes of 0 to 2 have five bits, and those of 3 to 9 have six.
            (true, digit @ ..=2) => digit,
            (true, _) => (first >> 2).wrapping_sub(0b01_1001 - 3),
        });
        Some(self.entry(name).and(digit))
    }
}

/// Reads a number that begins in the last `bits` bits of a byte.
fn integer(block: &mut &[u8], bits: u32) -> Option<usize> {
    let most = (1 << bits) - 1;
    let mut number = usize::from(*block.split_off_first()?) & most;
    if number < most {
        return Some(number);
    }
    for shift in (0..28).step_by(7) {
        let byte = *block.split_off_first()?;
        number += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn string<'a>(block: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = integer(block, 7)?;
    block.split_off(..len)
}
