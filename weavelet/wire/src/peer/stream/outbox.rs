//! Frames that wait to be sent.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::Stream;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::{CHUNK, Flow, Frame, MAX_UNDER_WAY};

/// How many bytes of streams' items may wait. They have a room of their own, and take none from calls.
const ROOM_FOR_ITEMS: usize = 4 << 20;

/// The sending half of a stream.
///
/// Sending never waits. The owner bounds the queue, by refusing work while [`is_full`](Self::is_full)
/// or by waiting for [`room`](Self::room) before it takes more.
#[derive(Clone)]
pub struct Outbox(Arc<Shared>);

struct Shared {
    queues: Mutex<Queues>,
    capacity: usize,
    drained: Notify,
}

#[derive(Default)]
struct Queues {
    small: VecDeque<Frame>,
    /// The first [`MAX_UNDER_WAY`] take turns; the rest have not begun.
    large: VecDeque<Frame>,
    turn: usize,
    /// Bytes of small frames sent since a large one last had its turn.
    small_run: usize,
    /// Set once no more frames are accepted; holds the frame to end on.
    ending: Option<Option<Frame>>,
    queued: usize,
    /// The part of `queued` that is items of streams.
    items: usize,
    waker: Option<Waker>,
}

impl Outbox {
    /// An outbox that counts as full at `capacity` bytes, and the stream that empties it.
    pub fn new(capacity: usize) -> (Self, Outgoing) {
        let outbox =
            Self(Arc::new(Shared { queues: Mutex::default(), capacity, drained: Notify::new() }));
        (outbox.clone(), Outgoing(outbox))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.0.queues.lock();
        let result = change(&mut queues);
        let waker = queues.waker.take();
        drop(queues);
        waker.into_iter().for_each(Waker::wake);
        result
    }

    /// Queues a frame. Returns false, and drops it, if the stream has ended.
    pub fn send(&self, mut frame: Frame) -> bool {
        let is_large = frame.payload_mut().is_some_and(|(_, payload)| payload.len() > CHUNK);
        self.change(|queues| {
            if queues.ending.is_some() {
                return false;
            }
            queues.queued += frame.weight();
            queues.items += weight_as_items(&frame);
            if is_large { &mut queues.large } else { &mut queues.small }.push_back(frame);
            true
        })
    }

    /// Takes back the call or reply `id` if it has no chunks and has not left. Returns whether it has
    /// done so.
    pub fn withdraw_unsent(&self, id: u64) -> bool {
        self.take_back(|queues| {
            let index = position(&mut queues.small, id).filter(|_| queues.ending.is_none());
            let removed = index.and_then(|index| queues.small.remove(index));
            removed.inspect(|frame| queues.queued -= frame.weight()).is_some()
        })
    }

    /// Runs `remove`, and wakes those who wait for room if it has removed anything.
    fn take_back(&self, remove: impl FnOnce(&mut Queues) -> bool) -> bool {
        let has_removed = self.change(remove);
        if has_removed {
            self.0.drained.notify_waiters();
        }
        has_removed
    }

    /// Sends no more of the large payload `id`, and `Cancel` in its place. Returns false, and does
    /// nothing, if no such payload is queued.
    pub fn withdraw(&self, id: u64) -> bool {
        self.take_back(|queues| {
            let index = position(&mut queues.large, id).filter(|_| queues.ending.is_none());
            let Some(removed) = index.and_then(|index| queues.large.remove(index)) else {
                return false;
            };
            let cancel = Frame::Cancel(id);
            queues.queued = queues.queued + cancel.weight() - removed.weight();
            // The peer must drop what it has of this payload before another begins.
            queues.small_run = 0;
            queues.small.push_front(cancel);
            true
        })
    }

    /// Ends the stream with `last`, once all that is queued has gone.
    pub fn finish(&self, last: Frame) {
        self.change(|queues| {
            queues.ending.get_or_insert(Some(last));
        });
    }

    /// Ends the stream now. Returns the ids of the calls that never left whole.
    pub fn abort(&self) -> Vec<u64> {
        let unsent = self.change(|queues| {
            (queues.ending, queues.queued, queues.items) = (Some(None), 0, 0);
            let frames = queues.small.drain(..).chain(queues.large.drain(..));
            frames.filter_map(|mut frame| Some(frame.payload_mut()?.0)).collect()
        });
        self.0.drained.notify_waiters();
        unsent
    }

    /// Whether the queue is at its capacity.
    pub fn is_full(&self) -> bool {
        self.0.queues.lock().is_full(self.0.capacity)
    }

    /// Waits until the queue is below its capacity.
    pub async fn room(&self) {
        self.wait_while(|queues| queues.is_full(self.0.capacity)).await;
    }

    /// Waits until there is room for more items of streams.
    pub async fn room_for_items(&self) {
        self.wait_while(|queues| queues.items >= ROOM_FOR_ITEMS).await;
    }

    async fn wait_while(&self, is_full: impl Fn(&Queues) -> bool) {
        while is_full(&self.0.queues.lock()) {
            let drained = self.0.drained.notified();
            if is_full(&self.0.queues.lock()) {
                drained.await;
            }
        }
    }

    /// Whether the last frame has left.
    pub fn has_ended(&self) -> bool {
        matches!(self.0.queues.lock().ending, Some(None))
    }
}

fn position(frames: &mut VecDeque<Frame>, id: u64) -> Option<usize> {
    frames.iter_mut().position(|frame| frame.payload_mut().is_some_and(|(queued, _)| queued == id))
}

fn weight_as_items(frame: &Frame) -> usize {
    if matches!(frame, Frame::Flow(_, Flow::Items { .. })) { frame.weight() } else { 0 }
}

impl Queues {
    fn is_full(&self, capacity: usize) -> bool {
        self.queued - self.items >= capacity
    }

    fn pop(&mut self) -> Option<Frame> {
        let small_first = self.large.is_empty() || self.small_run < CHUNK;
        if let Some(frame) = small_first.then(|| self.small.pop_front()).flatten() {
            if !matches!(frame, Frame::Cancel(_)) {
                self.small_run = self.small_run.saturating_add(frame.weight());
            }
            self.queued -= frame.weight();
            self.items -= weight_as_items(&frame);
            return Some(frame);
        }
        self.small_run = 0;
        self.turn = (self.turn + 1).checked_rem(self.large.len().min(MAX_UNDER_WAY))?;
        match self.large[self.turn].payload_mut() {
            Some((id, payload)) if payload.len() > CHUNK => {
                self.queued -= CHUNK;
                let part = payload.split_to(CHUNK);
                Some(Frame::Chunk { id, part, rest: payload.len() as u64 })
            }
            _ => self.large.remove(self.turn).inspect(|frame| self.queued -= frame.weight()),
        }
    }
}

/// The frames of an [`Outbox`], for a connection to write.
pub struct Outgoing(Outbox);

impl Outgoing {
    pub(super) fn outbox(&self) -> Outbox {
        self.0.clone()
    }

    /// The next frame, if one is queued.
    pub(super) fn ready(&mut self) -> Option<Frame> {
        self.pop().ok()
    }

    /// If there is no frame, the queues are still locked, so that none can slip in.
    fn pop(&self) -> Result<Frame, MutexGuard<'_, Queues>> {
        let shared = &*self.0.0;
        let mut queues = shared.queues.lock();
        let fullness =
            |queues: &Queues| (queues.is_full(shared.capacity), queues.items >= ROOM_FOR_ITEMS);
        let before = fullness(&queues);
        let Some(frame) = queues.pop() else { return Err(queues) };
        let has_made_room = before != fullness(&queues);
        drop(queues);
        if has_made_room {
            shared.drained.notify_waiters();
        }
        Ok(frame)
    }
}

impl Stream for Outgoing {
    type Item = Frame;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Frame>> {
        let mut queues = match self.pop() {
            Ok(frame) => return Poll::Ready(Some(frame)),
            Err(queues) => queues,
        };
        match &mut queues.ending {
            Some(last) => Poll::Ready(last.take()),
            None => {
                queues.waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Drop for Outgoing {
    /// Nothing more will be sent, so nobody must wait for room. The frames stay for `abort`.
    fn drop(&mut self) {
        self.0.change(|queues| (queues.ending, queues.queued, queues.items) = (Some(None), 0, 0));
        self.0.0.drained.notify_waiters();
    }
}
