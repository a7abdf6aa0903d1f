//! The streams of the calls between two nodes, at either end.
//!
//! A call has at most one stream in each direction, and its frames carry the call's id. Items go on
//! the bulk lane, so that they keep their order and hold up no small call.
//!
//! Each stream has a window of its own. Its writer sends only what its reader has room for, so the
//! connection never has to wait for a reader.

mod receiver;
mod sender;
mod window;

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use weavelet_wire::peer::handshake::Feature;
use weavelet_wire::peer::stream::{Flow, Lanes};

use crate::base::watched::Watched;
use crate::{RemoteError, RemoteErrorKind};
use receiver::Inbound;
use sender::Outbound;

/// What a frame of `len` bytes takes of the window. The extra bounds the number of small ones.
const fn cost(len: usize) -> usize {
    len + 128
}

pub(super) struct Streams {
    pub(super) lanes: Lanes,
    /// The window with which the stream of a result begins. Both ends know it.
    first_window: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    inbound: FxHashMap<u64, Arc<Watched<Inbound>>>,
    outbound: FxHashMap<u64, Arc<Watched<Outbound>>>,
    /// Why the connection has ended, if it has.
    closed: Option<RemoteError>,
}

impl Streams {
    /// `features` are the peer's.
    pub(super) fn new(lanes: Lanes, features: &[Feature]) -> Arc<Self> {
        let first_window =
            if features.contains(&Feature::Holds) { window::LEAST } else { window::MOST };
        Arc::new(Self { lanes, first_window, table: Mutex::default() })
    }

    /// Takes a frame from the peer. One for a stream that is over means nothing.
    pub(super) fn deliver(&self, id: u64, flow: Flow) {
        let inbound = || self.table.lock().inbound.get(&id).cloned();
        let outbound = || self.table.lock().outbound.get(&id).cloned();
        match flow {
            Flow::Items { bytes, is_whole } => {
                change(inbound(), |stream| stream.push(bytes, is_whole))
            }
            Flow::End => change(inbound(), |stream| stream.end(Ok(()))),
            Flow::Cut(error) => {
                change(inbound(), |stream| stream.end(Err(RemoteError::from_payload(&error))))
            }
            Flow::Credit(bytes) => change(outbound(), |stream| stream.add_credit(bytes)),
            Flow::Stop => change(outbound(), Outbound::stop),
        }
    }

    /// Ends every stream, and any that would begin. A reader still gets what has arrived.
    pub(super) fn close(&self, cause: &str) {
        let error = cut(format_args!("{cause}; call again"));
        let table = &mut *self.table.lock();
        table
            .inbound
            .drain()
            .for_each(|(_, stream)| stream.change(|stream| stream.end(Err(error.clone()))));
        table.outbound.drain().for_each(|(_, stream)| stream.change(Outbound::stop));
        table.closed = Some(error);
    }
}

fn change<T>(state: Option<Arc<Watched<T>>>, change: impl FnOnce(&mut T)) {
    if let Some(state) = state {
        state.change(change);
    }
}

fn cut(cause: impl std::fmt::Display) -> RemoteError {
    RemoteError::interrupted(
        RemoteErrorKind::Unavailable,
        format_args!("the stream was cut: {cause}"),
    )
}
