//! One stream to one replica, and the calls that wait on it.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use weavelet_wire::crew::Crew;
use weavelet_wire::handshake::{State, Welcome};
use weavelet_wire::root_cause;
use weavelet_wire::stream::{Call, Frame, Inbox, Outbox, Outcome};
use weaver_topology::{NodeName, printable};

use crate::call::{Attempt, Failure};
use crate::{RemoteError, RemoteErrorKind};

type Answer = Result<Bytes, Failure>;

pub(super) struct Link {
    pub(super) node: NodeName,
    pub(super) incarnation: u64,
    pub(super) seat: (u64, u64),
    states: Box<[AtomicU8]>,
    outbox: Outbox,
    crew: Crew,
    pending: Mutex<Pending>,
    /// The length of `pending`, for reading without its lock.
    load: AtomicUsize,
}

#[derive(Default)]
struct Pending {
    calls: FxHashMap<u64, oneshot::Sender<Answer>>,
    last_id: u64,
}

/// How a stream ended.
pub(super) enum End {
    /// The peer stopped, having answered all that it started.
    Goodbye,
    Broken(String),
}

impl Link {
    pub(super) fn new(welcome: &Welcome, address: SocketAddr, outbox: Outbox, crew: Crew) -> Self {
        Self {
            node: welcome.from.node.clone(),
            incarnation: welcome.incarnation,
            seat: (welcome.seat, xxhash_rust::xxh3::xxh3_64(address.to_string().as_bytes())),
            states: welcome
                .components
                .iter()
                .map(|_| AtomicU8::new(State::Starting as u8))
                .collect(),
            outbox,
            crew,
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

    pub(super) async fn call(&self, component: u16, method: u16, attempt: &Attempt) -> Answer {
        /// Cancels the call, unless it has been answered.
        struct Waiting<'a>(&'a Link, u64);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                let Self(link, id) = *self;
                if link.take(id).is_some() && !link.outbox.withdraw(id) {
                    link.outbox.send(Frame::Cancel(id));
                }
            }
        }

        if self.outbox.is_full() {
            return Err(self.shed("is not reading its requests"));
        }
        let ((sender, answer), _expected) = (oneshot::channel(), self.crew.expect());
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
        let call = Call { id: waiting.1, component, method, caller, deadline, baggage, payload };
        if !self.outbox.send(Frame::Call(call)) {
            return Err(Failure::NotStarted);
        }
        attempt.mark_sent();
        let answer = answer.await;
        std::mem::forget(waiting);
        answer.unwrap_or_else(|_| Err(self.lost("the node is stopping")))
    }

    fn take(&self, id: u64) -> Option<oneshot::Sender<Answer>> {
        let mut pending = self.pending.lock();
        let sender = pending.calls.remove(&id);
        self.load.store(pending.calls.len(), Relaxed);
        sender
    }

    fn shed(&self, cause: &str) -> Failure {
        Failure::Shed { replica: self.incarnation, cause: format!("node `{}` {cause}", self.node) }
    }

    fn lost(&self, cause: &str) -> Failure {
        Failure::Lost(format!("the connection to node `{}` broke: {cause}", self.node))
    }

    /// Hands out replies until the stream ends.
    pub(super) async fn read(&self, mut inbox: Inbox, states_changed: impl Fn()) -> End {
        loop {
            match inbox.next().await {
                Ok((Frame::Reply(id, outcome, payload), oversized)) => {
                    if let Some(sender) = self.take(id) {
                        // The caller may have gone just now.
                        let _ = sender.send(self.answer(outcome, payload, oversized));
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

    fn answer(&self, outcome: Outcome, payload: Bytes, oversized: bool) -> Answer {
        match outcome {
            _ if oversized => Err(Failure::Final(RemoteError::interrupted(
                RemoteErrorKind::TooLarge,
                "the result is larger than this node's `max_message`",
            ))),
            Outcome::Returned => Ok(payload),
            Outcome::NotServing => Err(Failure::NotStarted),
            Outcome::Overloaded => Err(self.shed(&printable(&String::from_utf8_lossy(&payload)))),
            Outcome::Failed => Err(Failure::Final(RemoteError::from_payload(&payload))),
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
                _ => Failure::NotStarted,
            }));
        }
    }
}
