//! Frames as they arrive, with chunks put back together.

use tonic::{Status, Streaming};

use super::{Frame, LANES};

/// The receiving half of a stream.
pub struct Inbox {
    frames: Streaming<Frame>,
    reassembly: Reassembly,
}

impl Inbox {
    /// Accepts payloads of up to `max_payload` bytes.
    pub fn new(frames: Streaming<Frame>, max_payload: usize) -> Self {
        Self { frames, reassembly: Reassembly::new(max_payload) }
    }

    /// The next whole frame, and whether its payload was dropped for its size. Cancel-safe.
    pub async fn next(&mut self) -> Result<(Frame, bool), Status> {
        loop {
            let frame = self.frames.message().await?;
            let frame =
                frame.ok_or_else(|| Status::unavailable("the peer closed the connection"))?;
            if let Some(whole) = self.reassembly.push(frame)? {
                return Ok(whole);
            }
        }
    }
}

/// Joins chunks to the frames that they belong to.
pub struct Reassembly {
    /// `None` for a payload that outgrew the limit. Its sender may have a higher one, as during a
    /// rolling change of `max_message`, so only that call fails.
    partial: Vec<(u64, Option<Vec<u8>>)>,
    max_payload: usize,
}

impl Reassembly {
    /// Accepts payloads of up to `max_payload` bytes.
    pub fn new(max_payload: usize) -> Self {
        Self { partial: Vec::new(), max_payload }
    }

    /// Takes a frame. Unless it is a chunk, returns it whole, and whether its payload was dropped.
    pub fn push(&mut self, mut frame: Frame) -> Result<Option<(Frame, bool)>, Status> {
        let mut oversized = false;
        match &mut frame {
            Frame::Chunk(id, part) => {
                let whole = self.extend(*id, part);
                if self.partial.len() == LANES {
                    return Err(Status::invalid_argument(
                        "the peer sent too many payloads at once",
                    ));
                }
                self.partial.push((*id, whole));
                return Ok(None);
            }
            Frame::Cancel(id) => self.partial.retain(|partial| partial.0 != *id),
            other => {
                if let Some((id, last)) = other.payload_mut()
                    && (last.len() > self.max_payload || self.partial.iter().any(|p| p.0 == id))
                {
                    let whole = self.extend(id, last);
                    oversized = whole.is_none();
                    *last = whole.unwrap_or_default().into();
                }
            }
        }
        Ok(Some((frame, oversized)))
    }

    /// Removes what has come of payload `id`, and appends `part` to it.
    fn extend(&mut self, id: u64, part: &[u8]) -> Option<Vec<u8>> {
        let mut whole = match self.partial.iter().position(|partial| partial.0 == id) {
            Some(index) => self.partial.swap_remove(index).1?,
            None => Vec::new(),
        };
        (whole.len() + part.len() <= self.max_payload).then(|| {
            whole.extend_from_slice(part);
            whole
        })
    }
}
