//! Arguments and results as bytes.
//!
//! The format is MessagePack with field names, in serde's human-readable mode: self-describing, so
//! that whatever survives JSON survives here. Plain MessagePack would change or refuse three kinds
//! of value, which is why this is not `rmp-serde`:
//!
//! | Value | Written as |
//! |---|---|
//! | `Some(x)`, where `x` is written as nil or starts with this byte | the unused byte `0xc1`, then `x` |
//! | an integer beyond 64 bits | extension 1 (signed) or 2 (unsigned), 16 bytes, big-endian |
//! | a sequence of `u8`, such as `Vec<u8>` | extension 0, read back as a sequence |

mod de;
mod fidelity;
mod losses;
mod outline;
mod picture;
mod ser;
mod shape;

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

pub use de::Decoder;
pub use fidelity::{Equality, FindMeans, Picture, Slot, is_blind};
pub use losses::lost_fields;
pub use ser::Encoder;
pub use shape::shape;

const NIL: u8 = 0xc0;
const SOME: u8 = 0xc1;
const EXT_BYTE_SEQUENCE: u8 = 0;
const EXT_I128: u8 = 1;
const EXT_U128: u8 = 2;

/// A `Bytes` of this size is worth [sharing](Decoder::sharing) with the message that it came in.
pub const LEAST_SHARED: usize = 32 << 10;

/// How deep values may nest, each `Some` and newtype counting as a level. It bounds the stack.
pub const MAX_DEPTH: usize = 400;

/// Why a value could not be written or read.
#[derive(Debug)]
pub struct Error(Box<Box<str>>);

impl Error {
    #[cold]
    fn new(message: impl Display) -> Self {
        // A peer chooses the text that serde quotes.
        Self(Box::new(message.to_string().chars().take(512).collect()))
    }

    #[cold]
    fn too_deep() -> Self {
        Self::new(format_args!("the value is nested more than {MAX_DEPTH} levels deep"))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message)
    }
}

/// Writes one value.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>, Error> {
    let mut encoder = Encoder::default();
    encoder.write(value)?;
    Ok(encoder.into_bytes())
}

/// Reads one value, which must fill `bytes`.
pub fn decode<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Result<T, Error> {
    let mut decoder = Decoder::new(bytes);
    let value = decoder.read()?;
    decoder.finish()?;
    Ok(value)
}
