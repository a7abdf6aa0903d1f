//! Lets in and answers the calls that arrive on one connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use tokio::time::{Instant, timeout_at};
use weavelet_wire::peer::handshake::Feature;
use weavelet_wire::peer::pulse;
use weavelet_wire::peer::stream::{
    CallFrame, Dropped, Flow, Frame, Inbox, Lane, Lanes, ReplyStatus,
};
use weaver_topology::ByteSize;

use super::Client;
use super::handshake::PeerAccess;
use super::tasks::Tasks;
use crate::base::context::Baggage;
use crate::call::Incoming;
use crate::network::hold::Hold;
use crate::network::streams::Streams;
use crate::policy::{Allowance, Limit, Refusal, Reservation};
use crate::telemetry::logs::warn_once;
use crate::{RemoteError, RemoteErrorKind};

/// A peer that calls this node. The sessions of its two lanes share this.
pub(super) struct Caller {
    streams: Arc<Streams>,
    hold: Hold,
    /// Whether it sends a call again whose arguments have found no room.
    waits_for_room: bool,
    /// The components and methods, by their indices, that have given it large results.
    bulky_methods: Mutex<FxHashSet<(u16, u16)>>,
}

impl Caller {
    pub(super) fn new(lanes: Lanes, features: &[Feature]) -> Arc<Self> {
        Arc::new(Self {
            streams: Streams::new(lanes, features),
            hold: Hold::default(),
            waits_for_room: features.contains(&Feature::Holds),
            bulky_methods: Mutex::default(),
        })
    }

    /// A result is never dropped, since its method has run. So a method whose results are large does
    /// not start while too many of those wait to be sent.
    fn lacks_room_for(&self, method: (u16, u16)) -> bool {
        self.streams.lanes.bulk.is_full() && self.bulky_methods.lock().contains(&method)
    }

    /// Returns whether the call may start. It may not if its caller has given the link up.
    async fn wait_to_start(&self, method: (u16, u16), start_by: Option<i64>) -> bool {
        let lanes = &self.streams.lanes;
        while self.lacks_room_for(method) {
            lanes.bulk.room().await;
        }
        self.hold.confirm(start_by.unwrap_or(i64::MAX), &lanes.small).await
    }
}

pub(super) struct Session<'a> {
    client: &'a Client,
    access: PeerAccess,
    caller: Arc<Caller>,
    tasks: Tasks,
    /// The limit on the bytes of all requests that the node holds.
    max_bytes: usize,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        client: &'a Client,
        access: PeerAccess,
        caller: Arc<Caller>,
        max_bytes: usize,
    ) -> Self {
        Self { client, access, caller, tasks: Tasks::new(client.executor.clone()), max_bytes }
    }

    /// `partial` counts the requests that have arrived only in part.
    pub(super) async fn read(&mut self, mut inbox: Inbox, mut partial: Reservation) {
        self.client.relocation.to_workers().await;
        let lanes = self.caller.streams.lanes.clone();
        loop {
            // A peer that does not read its replies gets to make no more calls.
            lanes.small.room().await;
            match inbox.next_within(|bytes| partial.resize(bytes).is_ok()).await {
                Ok((Frame::Call(call), dropped)) => {
                    let id = call.id;
                    if let Err((status, payload)) = self.begin(call, dropped) {
                        lanes.small.send(Frame::Reply(id, status, payload));
                    }
                    self.client.executor.pause_after_batch().await;
                }
                Ok((Frame::Ping, _)) => _ = lanes.small.send(Frame::Pong(pulse::clock())),
                Ok((Frame::Cancel(id), _)) => {
                    self.tasks.cancel(id);
                    // A `no_retry` method runs on, but nobody will read the stream that it returns.
                    self.caller.streams.deliver(id, Flow::Stop);
                    // A small reply is not worth the search.
                    let _ = lanes.bulk.withdraw(id) || lanes.bulk.withdraw_unsent(id);
                }
                Ok((Frame::Flow(id, flow), _)) => self.caller.streams.deliver(id, flow),
                Ok((Frame::Hold { asked, until }, _)) => self.caller.hold.renew(asked, until),
                _ => return,
            }
        }
    }

    /// Lets the call in, or fails with the reply that refuses it.
    fn begin(
        &mut self,
        call: CallFrame,
        dropped: Option<Dropped>,
    ) -> Result<(), (ReplyStatus, Bytes)> {
        use RemoteErrorKind::{Denied, Encoding, Incompatible, TooLarge};
        let refuse = |kind, cause: &str| failure(&RemoteError::refused(kind, cause));
        let allowance = allowance(&call).ok_or((ReplyStatus::NotServing, Bytes::new()))?;
        let CallFrame { id, payload, start_by, .. } = call;
        let shed = |limit: &Limit| match limit {
            Limit::Bytes(_) if self.caller.waits_for_room => (ReplyStatus::NoRoom, Bytes::new()),
            _ => (ReplyStatus::Overloaded, limit.to_string().into()),
        };
        let component = self.access.components.get(usize::from(call.component));
        let component =
            component.ok_or_else(|| refuse(Incompatible, "there is no such component"))?;
        let callee = component.as_ref().map_err(|cause| {
            warn_once(format!("refused a call: {cause}"), Some(self.client.address));
            refuse(Denied, cause)
        })?;
        let method = usize::from(call.method);
        let spec = callee
            .methods
            .get(method)
            .ok_or_else(|| refuse(Incompatible, "there is no such method"))?;
        if dropped == Some(Dropped::NoRoom) {
            return Err(shed(&Limit::Bytes(ByteSize(self.max_bytes))));
        }
        if dropped == Some(Dropped::TooLarge) {
            let cause = format!(
                "the request is larger than the callee's `max_message` of {}",
                callee.max_message
            );
            return Err(refuse(TooLarge, &cause));
        }
        let mut baggage = Baggage::decode(&call.baggage)
            .ok_or_else(|| refuse(Encoding, "cannot decode the metadata"))?;
        baggage.trace.iter_mut().for_each(crate::telemetry::trace::resample);
        let admitted = callee.admit(method, payload.len() + call.baggage.len(), allowance);
        let mut admitted = admitted.map_err(|refusal| match refusal {
            Refusal::NotServing(_) => (ReplyStatus::NotServing, Bytes::new()),
            Refusal::Overloaded(limit) => shed(&limit),
        })?;

        let caller = self
            .access
            .callers
            .get(usize::from(call.caller))
            .copied()
            .unwrap_or(self.access.unknown_caller);
        let upload =
            spec.takes_stream.then(|| self.caller.streams.receive_argument(id, callee.max_message));
        let download = spec
            .returns_stream()
            .then(|| (self.caller.streams.result_sender(id), Arc::clone(&callee.streams)));
        let len = payload.len();
        let cancellable = (!spec.no_retry).then_some(id);
        let mut incoming = Incoming { caller, method, spec, baggage, payload, upload };
        let peer = Arc::clone(&self.caller);
        let called = (call.component, call.method);
        let served = async move {
            let must_wait =
                start_by.is_some_and(|time| pulse::clock() >= time) || peer.lacks_room_for(called);
            let lanes = &peer.streams.lanes;
            if must_wait {
                let waiting =
                    timeout_at(allowance.deadline.into(), peer.wait_to_start(called, start_by));
                if Box::pin(waiting).await != Ok(true) {
                    lanes.small.send(Frame::Reply(id, ReplyStatus::NotServing, Bytes::new()));
                    return;
                }
            }
            let ((status, payload), stream) = match incoming.serve(&mut admitted).await {
                Ok(reply) => ((ReplyStatus::Returned, reply.bytes), reply.stream),
                Err(error) => (failure(&error), None),
            };
            let lane = Lane::of(payload.len());
            if lane == Lane::Bulk {
                peer.bulky_methods.lock().insert(called);
            }
            lanes[lane].send(Frame::Reply(id, status, payload));
            if let Some(((sender, rules), batches)) = download.zip(stream) {
                Box::pin(sender.send_result(batches, &rules)).await;
            }
        };
        self.tasks.spawn(len, cancellable, Box::pin(served));
        Ok(())
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.caller.hold.end();
        self.caller.streams.close("the connection to the caller has ended");
    }
}

/// `None` for a call that has used up its time on its way, as it does in the socket of a frozen
/// node. Should the caller have misjudged this node's clock, it will send the call again.
fn allowance(call: &CallFrame) -> Option<Allowance> {
    let now = Instant::now();
    let total = call.deadline.duration_since(now);
    let micros = call.expires.checked_sub(pulse::clock_at(now.into_std()))?;
    let left = Duration::from_micros(micros.try_into().ok()?).min(total);
    Some(Allowance { deadline: (now + left).into_std(), total })
}

fn failure(error: &RemoteError) -> (ReplyStatus, Bytes) {
    (ReplyStatus::Failed, error.to_payload().into())
}
