//! Turns a huge `Vec<u8>` into a message, and back, within its own memory.
//!
//! A copy would need fresh pages from the kernel, which take several times as long as moving the bytes.

use std::any::Any;

use bytes::{Buf, Bytes};

use super::{Decoder, EXT_BYTE_SEQUENCE, Encoder, Error};

/// A smaller one is copied. Its message may lie in a buffer that others use too.
const LEAST: usize = 1 << 20;
/// For the small arguments that may follow it.
const ROOM_AFTER: usize = 1 << 10;

/// A `Vec<u8>` that is too large to copy.
pub struct Huge(Vec<u8>);

impl Huge {
    /// Empties `value`, if it is one.
    pub fn take(value: &mut dyn Any) -> Option<Self> {
        let bytes = value.downcast_mut::<Vec<u8>>().filter(|bytes| bytes.len() >= LEAST)?;
        Some(Self(std::mem::take(bytes)))
    }

    /// Appends it to `out`, whose buffer it becomes.
    pub fn write(self, out: &mut Encoder) -> Result<(), Error> {
        let Self(mut bytes) = self;
        let before = out.extension_header(EXT_BYTE_SEQUENCE, bytes.len())?;
        bytes.reserve_exact(before.len() + ROOM_AFTER);
        bytes.splice(..0, before.iter().copied());
        *before = bytes;
        Ok(())
    }

    /// Reads a `T` from `start` bytes into `message`, if it is one and most of the message. What
    /// follows it is left there.
    pub fn read<T: 'static>(message: &mut Bytes, start: usize) -> Option<T> {
        let mut value = None::<T>;
        let slot = (&mut value as &mut dyn Any).downcast_mut::<Option<Vec<u8>>>()?;
        let mut decoder = Decoder::new(message).skip(start);
        let len = decoder.byte_sequence()?.len();
        if len < LEAST.max(message.len() / 2) {
            return None;
        }
        let end = message.len() - decoder.remaining();
        let rest = Bytes::copy_from_slice(&message[end..]);
        let mut own = std::mem::replace(message, rest);
        own.advance(end - len);
        // This copies only if the message has another owner.
        let mut bytes = Vec::from(own);
        bytes.truncate(len);
        bytes.shrink_to_fit();
        *slot = Some(bytes);
        value
    }
}
