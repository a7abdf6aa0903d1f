//! One stream to one replica, and the calls that wait on it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;
use weavelet_wire::executor::Executor;
use weavelet_wire::handshake::{State, Welcome};
use weavelet_wire::pulse::PeerClock;
use weavelet_wire::root_cause;
use weavelet_wire::stream::{CallFrame, Frame, Inbox, Outbox, ReplyStatus};
use weaver_topology::{NodeName, printable};

use crate::call::Attempt;
use crate::policy::{AttemptError, RoutingId};
use crate::{RemoteError, RemoteErrorKind};

type AttemptResult = Result<Bytes, AttemptError>;

pub(super) struct Link {
    pub(super) node: NodeName,
    pub(super) address: SocketAddr,
    pub(super) incarnation: u64,
    pub(super) routing_id: RoutingId,
    clock: Option<PeerClock>,
    states: Box<[AtomicU8]>,
    outbox: Outbox,
    executor: Executor,
    pending: Mutex<Pending>,
    /// The length of `pending`, for reading without its lock.
    load: AtomicUsize,
}

#[derive(Default)]
struct Pending {
    calls: FxHashMap<u64, oneshot::Sender<AttemptResult>>,
    last_id: u64,
}

/// How a stream ended.
pub(super) enum End {
    /// The peer stopped, having answered all that it started.
    Goodbye,
    Broken(String),
}

impl Link {
    pub(super) fn new(
        welcome: &Welcome,
        address: SocketAddr,
        clock: Option<PeerClock>,
        outbox: Outbox,
        executor: Executor,
    ) -> Self {
        Self {
            node: welcome.from.node.clone(),
            address,
            clock,
            incarnation: welcome.incarnation,
            routing_id: RoutingId {
                announced: welcome.routing_id,
                address: xxhash_rust::xxh3::xxh3_64(address.to_string().as_bytes()),
            },
            states: welcome
                .components
                .iter()
                .map(|_| AtomicU8::new(State::Starting as u8))
                .collect(),
            outbox,
            executor,
            pending: Mutex::default(),
            load: AtomicUsize::new(0),
        }
    }

    pub(super) fn state(&self, component: u16) -> State {
        State::from_byte(self.states[usize::from(component)].load(Relaxed))
    }

    pub(super) fn set_states(&self, states: &[u8]) {
        self.states.iter().zip(states).for_each(|(own, &state)| own.store(state, Relaxed));
    }

    pub(super) fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub(super) async fn call(
        &self,
        component: u16,
        method: u16,
        attempt: &Attempt,
    ) -> AttemptResult {
        /// Cancels the call, unless it has been answered.
        struct Waiting<'a>(&'a Link, u64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                let Self(link, id) = *self;
                if link.take(id).is_some()
                    && !link.outbox.withdraw_unsent(id)
                    && !link.outbox.withdraw(id)
                {
                    link.outbox.send(Frame::Cancel(id));
                }
            }
        }

        if self.outbox.is_full() {
            return Err(self.shed("is not reading its requests"));
        }
        let ((sender, answer), _counted) = (oneshot::channel(), self.executor.count_call());
        let waiting = {
            let mut pending = self.pending.lock();
            pending.last_id += 1;
            let id = pending.last_id;
            pending.calls.insert(id, sender);
            self.load.store(pending.calls.len(), Relaxed);
            Waiting(self, id)
        };
        let Attempt { caller, deadline, .. } = *attempt;
        let (baggage, payload) = (attempt.baggage.clone(), attempt.payload.clone());
        let expires =
            self.clock.as_ref().map(|clock| clock.after(deadline.duration_since(Instant::now())));
        let call = CallFrame {
            id: waiting.1,
            component,
            method,
            caller,
            deadline,
            expires,
            baggage,
            payload,
        };
        if !self.outbox.send(Frame::Call(call)) {
            return Err(AttemptError::NotStarted);
        }
        attempt.mark_sent();
        let answer = answer.await;
        std::mem::forget(waiting);
        answer.unwrap_or_else(|_| Err(self.lost("the node is stopping")))
    }

    fn take(&self, id: u64) -> Option<oneshot::Sender<AttemptResult>> {
        let mut pending = self.pending.lock();
        let sender = pending.calls.remove(&id);
        self.load.store(pending.calls.len(), Relaxed);
        sender
    }

    fn shed(&self, cause: &str) -> AttemptError {
        AttemptError::shed(self.incarnation, format!("node `{}` {cause}", self.node))
    }

    fn lost(&self, cause: &str) -> AttemptError {
        AttemptError::Lost(format!("the connection to node `{}` broke: {cause}", self.node))
    }

    /// Hands out replies until the stream ends.
    pub(super) async fn read(&self, mut inbox: Inbox, states_changed: impl Fn()) -> End {
        loop {
            match inbox.next().await {
                Ok((Frame::Reply(id, status, payload), dropped)) => {
                    if let Some(sender) = self.take(id) {
                        // The caller may have gone just now.
                        let _ = sender.send(self.answer(status, payload, dropped.is_some()));
                    }
                }
                Ok((Frame::States(states), _)) => {
                    self.set_states(&states);
                    states_changed();
                }
                // The rest of a reply that nobody waits for.
                Ok((Frame::Cancel(_), _)) => {}
                Ok((Frame::Goodbye, _)) => return End::Goodbye,
                Ok(_) => return End::Broken("the peer sent a frame out of turn".to_owned()),
                Err(status) => return End::Broken(root_cause(&status)),
            }
        }
    }

    fn answer(&self, status: ReplyStatus, payload: Bytes, oversized: bool) -> AttemptResult {
        match status {
            _ if oversized => Err(AttemptError::Final(RemoteError::interrupted(
                RemoteErrorKind::TooLarge,
                "the result is larger than this node's `max_message`",
            ))),
            ReplyStatus::Returned => Ok(payload),
            ReplyStatus::NotServing => Err(AttemptError::NotStarted),
            ReplyStatus::Overloaded => {
                Err(self.shed(&printable(&String::from_utf8_lossy(&payload))))
            }
            ReplyStatus::Failed => {
                Err(AttemptError::answered(self.incarnation, RemoteError::from_payload(&payload)))
            }
        }
    }

    /// Fails every call that waits, and all that would.
    pub(super) fn close(&self, end: &End) {
        let mut unsent = self.outbox.abort();
        unsent.sort_unstable();
        // A call that is entered but not yet queued fails by itself, when the outbox refuses it.
        for (id, sender) in std::mem::take(&mut self.pending.lock().calls) {
            let _ = sender.send(Err(match end {
                End::Broken(cause) if unsent.binary_search(&id).is_err() => self.lost(cause),
                _ => AttemptError::NotStarted,
            }));
        }
    }
}
