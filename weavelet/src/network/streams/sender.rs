//! The writing end of a stream.

use std::sync::Arc;

use futures_util::{FutureExt, TryStreamExt};
use weavelet_wire::peer::stream::{CHUNK, Flow, Frame};

use super::{Streams, change, cost, cut, window};
use crate::RemoteError;
use crate::base::watched::Watched;
use crate::call::{Batches, Role, StreamRules, UploadHandle};

/// What the reader has said.
pub(super) struct Outbound {
    /// The last frame may take it below zero.
    credit: isize,
    is_stopped: bool,
}

impl Outbound {
    pub(super) fn add_credit(&mut self, bytes: u32) {
        // Whatever a peer says, no more than a window waits for it.
        self.credit =
            self.credit.saturating_add_unsigned(bytes as usize).min(window::MOST as isize);
    }

    pub(super) fn stop(&mut self) {
        self.is_stopped = true;
    }
}

/// Dropping it cuts the stream, unless that has ended.
pub(in crate::network) struct Sender {
    streams: Arc<Streams>,
    id: u64,
    outbound: Arc<Watched<Outbound>>,
    has_ended: bool,
}

impl Streams {
    /// For the stream of a result.
    pub(in crate::network) fn result_sender(self: &Arc<Self>, id: u64) -> Sender {
        self.sender(id, self.first_window as isize)
    }

    /// Sends the stream of an argument in a task of its own, once the method asks for it.
    pub(in crate::network) fn send_argument(self: &Arc<Self>, id: u64, upload: UploadHandle) {
        let mut sender = self.sender(id, 0);
        let send = async move {
            tokio::select! {
                () = sender.stopped() => return,
                () = upload.withdrawn() => return,
                () = sender.credit() => {}
            }
            let Some((batches, _reading)) = upload.take() else { return };
            sender.send(batches, std::future::pending()).await;
            // The method may still have a window to read.
            sender.stopped().await;
        };
        tokio::spawn(send.boxed());
    }

    fn sender(self: &Arc<Self>, id: u64, credit: isize) -> Sender {
        let table = &mut *self.table.lock();
        let outbound =
            Arc::new(Watched::new(Outbound { credit, is_stopped: table.closed.is_some() }));
        change(table.outbound.insert(id, Arc::clone(&outbound)), Outbound::stop);
        Sender { streams: Arc::clone(self), id, outbound, has_ended: false }
    }
}

impl Sender {
    /// Ends with the stream, or when its reader has gone, or when the node has stopped for long enough.
    pub(in crate::network) async fn send_result(mut self, batches: Batches, rules: &StreamRules) {
        let cutoff = async {
            rules.cutoff(Role::Result).await;
            rules.stopping()
        };
        self.send(batches, cutoff).await;
    }

    async fn send(&mut self, batches: Batches, cutoff: impl Future<Output = RemoteError>) {
        let ending = tokio::select! {
            biased;
            () = self.stopped() => return,
            error = cutoff => Err(error),
            ending = self.pump(batches) => ending,
        };
        self.end(ending);
    }

    async fn pump(&self, mut batches: Batches) -> Result<(), RemoteError> {
        loop {
            self.credit().await;
            let Some(mut batch) = batches.try_next().await? else { return Ok(()) };
            while !batch.is_empty() {
                self.credit().await;
                // A peer that gives credit and does not read must not fill this node's memory.
                self.streams.lanes.bulk.room_for_items().await;
                let credit = self.outbound.read(|outbound| outbound.credit.unsigned_abs());
                let bytes = batch.split_to(batch.len().min(credit.clamp(window::LEAST / 2, CHUNK)));
                self.outbound.change(|outbound| outbound.credit -= cost(bytes.len()) as isize);
                self.tell(Flow::Items { bytes, is_whole: batch.is_empty() });
            }
            // A source that never waits would keep the connection from writing.
            tokio::task::yield_now().await;
        }
    }

    async fn credit(&self) {
        self.outbound.until(|outbound| outbound.credit > 0).await;
    }

    async fn stopped(&self) {
        self.outbound.until(|outbound| outbound.is_stopped).await;
    }

    fn end(&mut self, ending: Result<(), RemoteError>) {
        self.has_ended = true;
        self.tell(ending.map_or_else(|error| Flow::Cut(error.to_payload().into()), |()| Flow::End));
    }

    fn tell(&self, flow: Flow) {
        self.streams.lanes.bulk.send(Frame::Flow(self.id, flow));
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if !self.has_ended && !self.outbound.read(|outbound| outbound.is_stopped) {
            self.end(Err(cut("its writer has gone")));
        }
        let mut table = self.streams.table.lock();
        if table
            .outbound
            .get(&self.id)
            .is_some_and(|outbound| Arc::ptr_eq(outbound, &self.outbound))
        {
            table.outbound.remove(&self.id);
        }
    }
}
