//! The reading end of a stream.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use weavelet_wire::codec::LEAST_SHARED;
use weavelet_wire::peer::stream::{CHUNK, Flow, Frame};
use weaver_topology::ByteSize;

use super::window::{self, Window};
use super::{Streams, change, cost, cut};
use crate::base::watched::Watched;
use crate::call::{Batches, MOST_BEFORE_LAST_ITEM};
use crate::{RemoteError, RemoteErrorKind};

/// What has arrived, and has not been read.
#[derive(Default)]
pub(super) struct Inbound {
    /// Each says whether it ends a batch.
    parts: VecDeque<(Bytes, bool)>,
    queued: usize,
    /// The size of the window. An honest writer is at most a frame beyond it.
    window: usize,
    ending: Option<Result<(), RemoteError>>,
}

impl Inbound {
    pub(super) fn push(&mut self, bytes: Bytes, is_whole: bool) {
        if self.queued + cost(bytes.len()) > self.window + cost(CHUNK) {
            self.end(Err(cut("the peer has sent more than it was allowed")));
        }
        if self.ending.is_none() {
            self.queued += cost(bytes.len());
            // A small frame keeps a far larger buffer alive, which a long queue of them must not.
            let is_kept = bytes.len() >= LEAST_SHARED || self.parts.len() < 4;
            let bytes = if is_kept { bytes } else { Bytes::copy_from_slice(&bytes) };
            self.parts.push_back((bytes, is_whole));
        }
    }

    pub(super) fn end(&mut self, ending: Result<(), RemoteError>) {
        self.ending.get_or_insert(ending);
    }

    fn pop(&mut self) -> Result<Option<(Bytes, bool)>, RemoteError> {
        match self.parts.pop_front() {
            Some(part) => {
                self.queued -= cost(part.0.len());
                Ok(Some(part))
            }
            None => self.ending.clone().unwrap_or(Ok(())).map(|()| None),
        }
    }
}

struct Receiver {
    streams: Arc<Streams>,
    id: u64,
    inbound: Arc<Watched<Inbound>>,
    window: Window,
    /// Room in the window of which the writer has not been told.
    owed: usize,
    max_item: ByteSize,
}

impl Streams {
    /// The stream of a result. Its writer need not wait to be asked.
    pub(in crate::network) fn receive_result(
        self: &Arc<Self>,
        id: u64,
        max_item: ByteSize,
    ) -> Batches {
        self.receive(id, Window::new(self.first_window), 0, max_item)
    }

    /// The stream of an argument. Its writer waits until it is first polled.
    pub(in crate::network) fn receive_argument(
        self: &Arc<Self>,
        id: u64,
        max_item: ByteSize,
    ) -> Batches {
        self.receive(id, Window::new(window::LEAST), window::LEAST, max_item)
    }

    fn receive(
        self: &Arc<Self>,
        id: u64,
        window: Window,
        owed: usize,
        max_item: ByteSize,
    ) -> Batches {
        let inbound = Arc::new(Watched::new(Inbound { window: window.size, ..Inbound::default() }));
        let table = &mut *self.table.lock();
        match &table.closed {
            Some(error) => inbound.change(|inbound| inbound.end(Err(error.clone()))),
            None => change(table.inbound.insert(id, Arc::clone(&inbound)), |earlier| {
                earlier.end(Err(cut("the peer has used its id again")));
            }),
        }
        let receiver = Receiver { streams: Arc::clone(self), id, inbound, window, owed, max_item };
        let batches = stream::try_unfold(receiver, async |mut receiver| {
            Ok(receiver.next().await?.map(|batch| (batch, receiver)))
        });
        batches.boxed()
    }
}

impl Receiver {
    async fn next(&mut self) -> Result<Option<Bytes>, RemoteError> {
        let mut joined = Vec::new();
        loop {
            let grown = if self.window.size < window::MOST { self.window.widen() } else { 0 };
            if grown > 0 {
                self.owed += grown;
                self.inbound.change(|inbound| inbound.window += grown);
            }
            if self.owed >= self.window.size / 4 {
                self.tell(Flow::Credit(self.owed as u32));
                self.owed = 0;
            }
            self.inbound
                .until(|inbound| !inbound.parts.is_empty() || inbound.ending.is_some())
                .await;
            let Some((part, is_whole)) = self.inbound.change(Inbound::pop)? else {
                return joined
                    .is_empty()
                    .then_some(None)
                    .ok_or_else(|| cut("it has ended within an item"));
            };
            self.owed += cost(part.len());
            if joined.len() + part.len() > self.max_item.0 + MOST_BEFORE_LAST_ITEM {
                let cause = "an item of the stream is larger than its reader's `max_message`";
                return Err(RemoteError::interrupted(RemoteErrorKind::TooLarge, cause));
            }
            if is_whole && joined.is_empty() {
                return Ok(Some(part));
            }
            joined.extend_from_slice(&part);
            if is_whole {
                return Ok(Some(joined.into()));
            }
        }
    }

    fn tell(&self, flow: Flow) {
        self.streams.lanes.small.send(Frame::Flow(self.id, flow));
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut table = self.streams.table.lock();
        if table.inbound.get(&self.id).is_some_and(|inbound| Arc::ptr_eq(inbound, &self.inbound)) {
            table.inbound.remove(&self.id);
        }
        drop(table);
        self.tell(Flow::Stop);
    }
}
