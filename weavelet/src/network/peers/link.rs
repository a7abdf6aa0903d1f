//! The way to one replica, and the calls that wait on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;
use weavelet_wire::peer::handshake::{Feature, State, Welcome};
use weavelet_wire::peer::pulse::{LastHeard, PeerClock};
use weavelet_wire::peer::stream::{CallFrame, Frame, Inbox, Lane, Lanes, Outbox, ReplyStatus};
use weavelet_wire::root_cause;
use weavelet_wire::transport::executor::{Executor, ReadyTask};
use weaver_topology::{ByteSize, Limits, NodeName, printable};

use crate::call::{Attempt, MethodSpec, Returned, report_shedding};
use crate::network::streams::Streams;
use crate::policy::{Allowance, AttemptError, Entry, Overload, RoutingId};
use crate::{RemoteError, RemoteErrorKind};

type AttemptResult<T = Bytes> = Result<T, AttemptError>;

/// How a call has ended. Its caller is counted until it has woken.
type Outcome = (AttemptResult, Option<ReadyTask>);

pub(super) struct Link {
    pub(super) node: NodeName,
    pub(super) address: SocketAddr,
    pub(super) incarnation: u64,
    pub(super) routing_id: RoutingId,
    clock: PeerClock,
    heard: LastHeard,
    /// Whether the peer understands for how long this link will be held.
    knows_holds: bool,
    peer_timeout: Duration,
    /// In KiB: the large arguments that may be under way at once. Further calls wait their turn.
    room: Semaphore,
    states: Box<[AtomicU8]>,
    streams: Arc<Streams>,
    max_message: ByteSize,
    pending: Mutex<Pending>,
    /// The length of `pending`, for reading without its lock.
    load: AtomicUsize,
}

#[derive(Default)]
struct Pending {
    calls: FxHashMap<u64, PendingCall>,
    last_id: u64,
    /// The callee cannot see a queue that is on the way to it or back, so the caller judges too.
    loads: FxHashMap<Kind, Overload>,
}

/// The indices of a call's component and method, and the lane of its request.
type Kind = (u16, u16, Lane);

struct PendingCall {
    answer: oneshot::Sender<Outcome>,
    /// `None` if the call takes as long as its stream.
    timed: Option<(Kind, Entry)>,
    spec: &'static MethodSpec,
}

/// How a link ended.
pub(super) enum End {
    /// The peer stopped, having answered all that it started.
    Goodbye,
    Broken(String),
}

impl Link {
    pub(super) fn new(
        welcome: &Welcome,
        address: SocketAddr,
        clock: PeerClock,
        heard: LastHeard,
        lanes: Lanes,
        limits: Limits,
    ) -> Self {
        Self {
            node: welcome.from.node.clone(),
            address,
            clock,
            heard,
            knows_holds: welcome.features.contains(&Feature::Holds),
            peer_timeout: limits.peer_timeout,
            // The callee has room for twice as much, so that it seldom has to send a call back.
            room: Semaphore::new(limits.max_call_bytes() / 2 / 1024),
            incarnation: welcome.incarnation,
            routing_id: RoutingId::new(welcome.routing_id, address),
            states: welcome
                .components
                .iter()
                .map(|_| AtomicU8::new(State::Starting as u8))
                .collect(),
            streams: Streams::new(lanes, &welcome.features),
            max_message: limits.max_message,
            pending: Mutex::default(),
            load: AtomicUsize::new(0),
        }
    }

    pub(super) fn state(&self, component: u16) -> State {
        State::from_byte(self.states[usize::from(component)].load(Relaxed))
    }

    pub(super) fn set_states(&self, states: &[u8]) {
        self.states.iter().zip(states).for_each(|(stored, &state)| stored.store(state, Relaxed));
    }

    pub(super) fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub(super) async fn call(
        &self,
        component: u16,
        method: u16,
        attempt: &Attempt,
    ) -> AttemptResult<Returned> {
        /// Cancels the call, unless it has been answered.
        struct Waiting<'a>(&'a Link, u64, &'a Outbox);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                let Self(link, id, outbox) = *self;
                if link.take(id, false).is_some()
                    && !outbox.withdraw_unsent(id)
                    && !outbox.withdraw(id)
                {
                    outbox.send(Frame::Cancel(id));
                }
            }
        }

        let Attempt { caller, deadline, .. } = *attempt;
        let lane = Lane::of(attempt.payload.len());
        let outbox = &self.streams.lanes[lane];
        let _room = match lane {
            Lane::Small => None,
            Lane::Bulk => {
                let room = self.room.acquire_many((attempt.payload.len() / 1024) as u32);
                Some(Box::pin(room).await.map_err(|_| AttemptError::NotStarted)?)
            }
        };
        let (sender, answer) = oneshot::channel();
        let now = Instant::now();
        let allowance = Allowance { deadline: deadline.into_std(), total: deadline - now };
        let kind = attempt.upload.is_none().then_some((component, method, lane));
        let Some(id) = self.enter(sender, attempt.spec, kind, allowance, now) else {
            return Err(self
                .shed("does not answer this many calls in time; it or the network is overloaded"));
        };
        let waiting = Waiting(self, id, outbox);
        if let Some(upload) = attempt.upload.as_ref().and_then(|upload| upload.handle()) {
            self.streams.send_argument(id, upload);
        }
        // Items may overtake the reply, on the other lane.
        let stream = attempt
            .spec
            .returns_stream()
            .then(|| self.streams.receive_result(id, self.max_message));
        let baggage = attempt.baggage.clone();
        let payload = attempt.payload.clone();
        let expires = self.clock.at(allowance.deadline);
        let start_by = self.knows_holds.then(|| self.held_until());
        let call = CallFrame {
            id,
            component,
            method,
            caller,
            deadline,
            expires,
            start_by,
            baggage,
            payload,
        };
        if !outbox.send(Frame::Call(call)) {
            return Err(AttemptError::NotStarted);
        }
        attempt.mark_sent();
        let answer = answer.await;
        std::mem::forget(waiting);
        let bytes = answer.map_err(|_| self.lost("the node is stopping"))?.0?;
        Ok(Returned { bytes, stream })
    }

    /// By the peer's clock: the earliest time at which this link may be given up for silence.
    fn held_until(&self) -> i64 {
        self.clock.at_silence(&self.heard, self.peer_timeout)
    }

    /// Gives the call its id, unless it would be late.
    fn enter(
        &self,
        answer: oneshot::Sender<Outcome>,
        spec: &'static MethodSpec,
        kind: Option<Kind>,
        allowance: Allowance,
        now: Instant,
    ) -> Option<u64> {
        let Pending { calls, last_id, loads } = &mut *self.pending.lock();
        let mut timed = None;
        if let Some(kind) = kind {
            let load = loads.entry(kind).or_default();
            let entry = load.admit(allowance, now.into_std());
            self.report(load, spec);
            timed = Some((kind, entry?));
        }
        *last_id += 1;
        calls.insert(*last_id, PendingCall { answer, timed, spec });
        self.load.store(calls.len(), Relaxed);
        Some(*last_id)
    }

    fn take(&self, id: u64, has_returned: bool) -> Option<oneshot::Sender<Outcome>> {
        let now = Instant::now().into_std();
        let Pending { calls, loads, .. } = &mut *self.pending.lock();
        let PendingCall { answer, timed, spec } = calls.remove(&id)?;
        self.load.store(calls.len(), Relaxed);
        if let Some((kind, entry)) = timed {
            let load = loads.entry(kind).or_default();
            load.end(entry, has_returned, now);
            self.report(load, spec);
        }
        Some(answer)
    }

    fn report(&self, load: &mut Overload, spec: &MethodSpec) {
        report_shedding(load, || format!("`{}` on node `{}`", spec.name, self.node));
    }

    fn shed(&self, cause: &str) -> AttemptError {
        AttemptError::shed(self.incarnation, format!("node `{}` {cause}", self.node))
    }

    fn lost(&self, cause: &str) -> AttemptError {
        AttemptError::Lost(format!("the connection to node `{}` broke: {cause}", self.node))
    }

    /// Hands out one connection's replies until its goodbye. The error says how it broke.
    pub(super) async fn read(
        &self,
        mut inbox: Inbox,
        executor: &Executor,
        on_states: impl Fn(&[u8]),
    ) -> Result<(), String> {
        loop {
            match inbox.next().await {
                Ok((Frame::Reply(id, status, payload), dropped)) => {
                    if let Some(sender) = self.take(id, status == ReplyStatus::Returned) {
                        let ready = executor.count_ready(payload.len());
                        let answer = self.answer(status, payload, dropped.is_some());
                        // The caller may have gone just now.
                        let _ = sender.send((answer, Some(ready)));
                        executor.pause_after_batch().await;
                    }
                }
                Ok((Frame::Flow(id, flow), _)) => self.streams.deliver(id, flow),
                Ok((Frame::Doubt(asked), _)) => {
                    let until = self.held_until();
                    let outbox = &self.streams.lanes.small;
                    // A peer that asks and does not read must not fill this node's memory.
                    if !outbox.is_full() {
                        outbox.send(Frame::Hold { asked, until });
                    }
                }
                Ok((Frame::Pong(time), _)) => self.clock.observe(time),
                Ok((Frame::States(states), _)) => on_states(&states),
                // The rest of a reply that nobody waits for.
                Ok((Frame::Cancel(_), _)) => {}
                Ok((Frame::Goodbye, _)) => return Ok(()),
                Ok(_) => return Err("the peer sent a frame out of turn".to_owned()),
                Err(error) => return Err(root_cause(&*error)),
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
            ReplyStatus::NoRoom => Err(AttemptError::NoRoom),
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
        self.room.close();
        let mut unsent =
            [self.streams.lanes.small.abort(), self.streams.lanes.bulk.abort()].concat();
        unsent.sort_unstable();
        self.streams.close(&match end {
            End::Broken(cause) => format!("the connection to node `{}` broke: {cause}", self.node),
            End::Goodbye => format!("node `{}` has stopped", self.node),
        });
        // A call that is entered but not yet queued fails by itself, when the outbox refuses it.
        for (id, call) in std::mem::take(&mut self.pending.lock().calls) {
            let error = match end {
                End::Broken(cause) if unsent.binary_search(&id).is_err() => self.lost(cause),
                _ => AttemptError::NotStarted,
            };
            let _ = call.answer.send((Err(error), None));
        }
    }
}
