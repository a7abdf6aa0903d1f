//! Cuts bytes into frames, without copying their payloads.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures_util::Stream;
use tokio::io::AsyncRead;

use crate::codec::LEAST_SHARED;
use crate::peer::pulse::LastHeard;
use crate::peer::stream::{Frame, MAX_FRAME, Outbox, StreamError};

const PREFIX: usize = size_of::<u32>();
/// A read has room for this much beyond the frame that it should complete.
const SPARE: usize = 2 << 10;
/// A new buffer has room for this many small frames like the latest, within these bounds. A large frame
/// has one to itself, since the app may keep its bytes.
const FRAMES_IN_BUFFER: usize = 8;
const LEAST_BUFFER: usize = 16 << 10;
const MOST_BUFFER: usize = 128 << 10;

/// A receipt is sent once this many bytes have arrived, and this long has passed, since the last.
const RECEIPT_AFTER: (usize, Duration) = (8 << 10, Duration::from_millis(250));

/// The frames of a plain connection. It sends and takes the receipts by itself.
pub struct FrameReader<R> {
    io: R,
    buffer: BytesMut,
    /// The size of the latest frame, which is the best guess for the next.
    expected: usize,
    heard: LastHeard,
    receipts: Outbox,
    /// How many bytes have arrived since the last receipt, and when that was.
    since_receipt: (usize, Instant),
}

impl<R> FrameReader<R> {
    /// Reads from `io`, and says so to the peer through `receipts`.
    pub fn new(io: R, receipts: Outbox, heard: LastHeard) -> Self {
        let since_receipt = (0, Instant::now());
        Self { io, buffer: BytesMut::new(), expected: 0, heard, receipts, since_receipt }
    }

    /// `None` if it has not arrived whole.
    fn split_frame(&mut self) -> Result<Option<Frame>, StreamError> {
        let Some(prefix) = self.buffer.first_chunk() else { return Ok(None) };
        let len = u32::from_be_bytes(*prefix) as usize;
        if len > MAX_FRAME {
            return Err("the peer sent a frame that is too large".into());
        }
        self.expected = PREFIX + len;
        if self.buffer.len() < self.expected {
            return Ok(None);
        }
        self.buffer.advance(PREFIX);
        let frame = Frame::read(self.buffer.split_to(len).freeze());
        frame.map(Some).ok_or_else(|| "the peer sent a malformed frame".into())
    }

    /// Makes room for the rest of the next frame. A buffer can be used again once all its frames have been dropped.
    fn make_room(&mut self) {
        let room = self.expected.saturating_sub(self.buffer.len()).max(1) + SPARE;
        if self.buffer.try_reclaim(room) {
            return;
        }
        let usual = match self.expected {
            LEAST_SHARED.. => 0,
            small => (FRAMES_IN_BUFFER * small).clamp(LEAST_BUFFER, MOST_BUFFER),
        };
        let mut next = BytesMut::with_capacity((self.buffer.len() + room + SPARE).max(usual));
        next.extend_from_slice(&self.buffer);
        self.buffer = next;
    }

    fn note_arrival(&mut self, len: usize) {
        self.heard.note();
        let (bytes, since) = &mut self.since_receipt;
        *bytes += len;
        // They must not pile up for a peer that writes and never reads.
        if *bytes >= RECEIPT_AFTER.0
            && since.elapsed() >= RECEIPT_AFTER.1
            && !self.receipts.is_full()
        {
            self.since_receipt = (0, Instant::now());
            self.receipts.send(Frame::Receipt);
        }
    }
}

impl<R: AsyncRead + Unpin> Stream for FrameReader<R> {
    type Item = Result<Frame, StreamError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            match self.split_frame()? {
                Some(Frame::Receipt) => continue,
                Some(frame) => return Poll::Ready(Some(Ok(frame))),
                None => {}
            }
            self.make_room();
            let Self { io, buffer, .. } = &mut *self;
            match ready!(tokio_util::io::poll_read_buf(Pin::new(io), cx, buffer))? {
                0 => return Poll::Ready(None),
                len => self.note_arrival(len),
            }
        }
    }
}
