//! Frames with nothing under them but TCP or TLS: each is a 32-bit length, and then that many bytes.
//!
//! HTTP/2 would add a second flow control, which caps a far link, and would copy every payload twice.

mod reader;
mod writer;

use super::Outgoing;
use crate::peer::pulse::LastHeard;
use crate::transport::socket::Io;

pub use reader::FrameReader;

/// The frames that arrive on `io`, and the future that writes those of `outgoing`.
pub fn split<T: Io>(
    io: T,
    outgoing: Outgoing,
    heard: LastHeard,
) -> (FrameReader<tokio::io::ReadHalf<T>>, impl Future<Output = ()> + Send) {
    let (from, to) = tokio::io::split(io);
    let reader = FrameReader::new(from, outgoing.outbox(), heard);
    // The reader reports a broken connection, once it has handed on what had arrived before.
    (reader, async { drop(writer::write_all(outgoing, to).await) })
}
