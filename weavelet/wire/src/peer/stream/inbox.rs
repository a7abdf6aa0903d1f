//! Frames as they arrive, with chunks put back together.

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};

use super::{Frame, MAX_UNDER_WAY};

/// The most that a connection reserves for announced bytes, which count as held only once they arrive.
///
/// glibc uses a freed buffer again if it is smaller than this, and otherwise needs fresh pages each
/// time. One that grows by doubling would pass that size from half of it on.
const MOST_RESERVED: usize = 32 << 20;

/// Why a stream has ended.
pub type StreamError = Box<dyn std::error::Error + Send + Sync>;

/// The receiving half of a stream.
pub struct Inbox {
    frames: BoxStream<'static, Result<Frame, StreamError>>,
    reassembly: Reassembly,
}

impl Inbox {
    /// Accepts payloads of up to `max_payload` bytes.
    pub fn new<E: Into<StreamError> + 'static>(
        frames: impl Stream<Item = Result<Frame, E>> + Send + 'static,
        max_payload: usize,
    ) -> Self {
        Self { frames: frames.map_err(E::into).boxed(), reassembly: Reassembly::new(max_payload) }
    }

    /// The next whole frame, and why its payload was dropped, if it was. Cancel-safe.
    pub async fn next(&mut self) -> Result<(Frame, Option<Dropped>), StreamError> {
        self.next_within(|_| true).await
    }

    /// The same. `has_room` is told how many bytes of unfinished payloads are held, whenever that
    /// changes, and says whether they may be.
    pub async fn next_within(
        &mut self,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<(Frame, Option<Dropped>), StreamError> {
        loop {
            let frame = self.frames.next().await.ok_or("the peer closed the connection")??;
            if let Some(whole) = self.reassembly.push(frame, &mut has_room)? {
                return Ok(whole);
            }
        }
    }
}

/// Why a payload was not kept. Only its own call fails for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dropped {
    /// Its sender may have a higher limit, as during a rolling change of `max_message`.
    TooLarge,
    /// The receiver had no memory to spare.
    NoRoom,
}

/// Joins chunks to the frames that they belong to.
pub struct Reassembly {
    partial: Vec<(u64, Result<Vec<u8>, Dropped>)>,
    max_payload: usize,
}

impl Reassembly {
    /// Accepts payloads of up to `max_payload` bytes.
    pub fn new(max_payload: usize) -> Self {
        Self { partial: Vec::new(), max_payload }
    }

    /// Takes a frame. Unless it is a chunk, returns it as [`Inbox::next_within`] does.
    pub fn push(
        &mut self,
        mut frame: Frame,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Option<(Frame, Option<Dropped>)>, StreamError> {
        let held = self.held();
        let mut dropped = None;
        match &mut frame {
            Frame::Chunk { id, part, rest } => {
                let whole = self.extend(*id, part, *rest);
                if self.partial.len() == MAX_UNDER_WAY {
                    return Err("the peer sent too many payloads at once".into());
                }
                let fits = has_room(self.held() + whole.as_ref().map_or(0, Vec::len));
                self.partial.push((
                    *id,
                    whole.and_then(|whole| if fits { Ok(whole) } else { Err(Dropped::NoRoom) }),
                ));
                if !fits {
                    has_room(self.held());
                }
                return Ok(None);
            }
            Frame::Cancel(id) => self.partial.retain(|partial| partial.0 != *id),
            other => {
                if let Some((id, last)) = other.payload_mut()
                    && (last.len() > self.max_payload || self.partial.iter().any(|p| p.0 == id))
                {
                    let whole = self.extend(id, last, 0);
                    dropped = whole.as_ref().err().copied();
                    let mut whole = whole.unwrap_or_default();
                    // The peer may have announced far more than it has sent.
                    whole.shrink_to(2 * whole.len());
                    *last = whole.into();
                }
            }
        }
        if self.held() != held {
            has_room(self.held());
        }
        Ok(Some((frame, dropped)))
    }

    fn buffers(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.partial.iter().flat_map(|partial| &partial.1)
    }

    fn held(&self) -> usize {
        self.buffers().map(Vec::len).sum()
    }

    fn reserved(&self) -> usize {
        self.buffers().map(|buffer| buffer.capacity() - buffer.len()).sum()
    }

    /// Removes what has come of payload `id`, and appends `part` to it. The peer says that at least
    /// `rest` more bytes will follow.
    fn extend(&mut self, id: u64, part: &[u8], rest: u64) -> Result<Vec<u8>, Dropped> {
        let mut whole = match self.partial.iter().position(|partial| partial.0 == id) {
            Some(index) => self.partial.swap_remove(index).1?,
            None => Vec::new(),
        };
        let total =
            usize::try_from(rest).unwrap_or(usize::MAX).saturating_add(whole.len() + part.len());
        if total > self.max_payload {
            return Err(Dropped::TooLarge);
        }
        if whole.is_empty() && total <= MOST_RESERVED.saturating_sub(self.reserved()) {
            // If this is refused, the buffer grows as the bytes arrive.
            let _ = whole.try_reserve_exact(total);
        }
        whole.extend_from_slice(part);
        Ok(whole)
    }
}
