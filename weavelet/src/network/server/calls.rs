//! One peer's stream of calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use rustc_hash::FxHashMap;
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tonic::Streaming;
use weavelet_wire::pulse;
use weavelet_wire::stream::{
    self, CallFrame, Dropped, Frame, FrameCodec, Inbox, Outbox, ReplyStatus,
};
use weaver_topology::ByteSize;

use super::handshake::{self, PeerAccess};
use super::{Client, FLUSH_TIMEOUT, HttpRequest, HttpResponse, Server};
use crate::base::context::Baggage;
use crate::call::Incoming;
use crate::policy::{Allowance, Limit, Refusal, Reservation};
use crate::telemetry::logs::warn_once;
use crate::{RemoteError, RemoteErrorKind};

/// How much longer than `FLUSH_TIMEOUT` a peer may take to read, if a large reply would be cut off.
const LARGE_REPLY_TIMEOUT: Duration = Duration::from_millis(2200);

impl Server {
    pub(super) async fn calls(
        self: Arc<Self>,
        request: HttpRequest,
        client: Arc<Client>,
    ) -> HttpResponse {
        let service = tower::service_fn(move |request: tonic::Request<Streaming<Frame>>| {
            let limits = self.node.graph.plan.limits;
            let (outbox, outgoing) = Outbox::new(limits.max_call_bytes());
            let stream =
                Arc::clone(&self).stream(request.into_inner(), outbox, Arc::clone(&client));
            client.executor.spawn(stream);
            let frames = outgoing.map(Ok::<_, tonic::Status>);
            std::future::ready(Ok(tonic::Response::new(frames)))
        });
        let mut grpc =
            tonic::server::Grpc::new(FrameCodec).max_decoding_message_size(stream::MAX_FRAME);
        grpc.streaming(service, request).await
    }

    async fn stream(
        self: Arc<Self>,
        mut frames: Streaming<Frame>,
        outbox: Outbox,
        client: Arc<Client>,
    ) {
        let greeted = match frames.message().await {
            Ok(Some(Frame::Hello(hello))) => {
                handshake::greet(&self.node, &hello, client.credentials.as_ref())
            }
            Ok(Some(_)) => Err("the peer did not begin with a greeting".to_owned()),
            _ => return drop(outbox.abort()),
        };
        let (access, welcome) = match greeted {
            Ok(greeted) => greeted,
            Err(cause) => {
                warn_once(format!("refused a peer: {cause}"), Some(client.address));
                return outbox.finish(Frame::Reject(cause.into()));
            }
        };
        let (_active, _tracked) = (client.activity.begin_request(), self.streams.token());
        outbox.send(Frame::Welcome(serde_json::to_vec(&welcome).unwrap_or_default().into()));
        let inbox = Inbox::new(frames, self.node.graph.plan.limits.max_message.0);
        let mut session = Session {
            client: &client,
            access,
            outbox: &outbox,
            cancellable: Cancellable::default(),
            max_bytes: self.node.graph.plan.limits.max_call_bytes(),
        };
        tokio::select! {
            // The states must follow the welcome before any reply does.
            biased;
            () = self.announce(&outbox) => {}
            () = session.read(inbox, self.node.graph.budget.reserve()) => {}
        }
        outbox.abort();
    }

    /// Sends the components' states whenever they change, and at last the goodbye.
    async fn announce(&self, outbox: &Outbox) {
        let updates = async {
            loop {
                let version = self.node.progress.version();
                outbox.send(Frame::States(
                    self.node.graph.components().map(|callee| callee.state() as u8).collect(),
                ));
                outbox.room().await;
                self.node.progress.changed_since(version).await;
            }
        };
        self.closing.run_until_cancelled(updates).await;
        outbox.finish(Frame::Goodbye);
        flush(outbox).await;
    }
}

/// Waits for as long as the peer goes on reading.
async fn flush(outbox: &Outbox) {
    loop {
        let (sent, has_large) = (outbox.progress(), outbox.has_large());
        tokio::time::sleep(FLUSH_TIMEOUT).await;
        if has_large && outbox.progress() == sent {
            tracing::info!("waiting for a peer to read a large result");
            tokio::time::sleep(LARGE_REPLY_TIMEOUT).await;
        }
        if outbox.progress() == sent {
            return;
        }
    }
}

struct Session<'a> {
    client: &'a Client,
    access: PeerAccess,
    outbox: &'a Outbox,
    cancellable: Cancellable,
    /// Of all the requests that the node holds.
    max_bytes: usize,
}

impl Session<'_> {
    /// `partial` counts the requests that have arrived only in part.
    async fn read(&mut self, mut inbox: Inbox, mut partial: Reservation) {
        self.client.relocation.to_workers().await;
        loop {
            // A peer that does not read its replies gets to make no more calls.
            self.outbox.room().await;
            match inbox.next_within(|bytes| partial.resize(bytes).is_ok()).await {
                Ok((Frame::Call(call), dropped)) => {
                    let id = call.id;
                    if let Err((status, payload)) = self.begin(call, dropped) {
                        self.outbox.send(Frame::Reply(id, status, payload));
                    }
                }
                Ok((Frame::Cancel(id), _)) => {
                    self.cancellable.cancel(id);
                    self.outbox.withdraw(id);
                }
                _ => return,
            }
        }
    }

    /// Starts the call in a task of its own, or fails with the reply that refuses it.
    fn begin(
        &mut self,
        call: CallFrame,
        dropped: Option<Dropped>,
    ) -> Result<(), (ReplyStatus, Bytes)> {
        use RemoteErrorKind::{Denied, Encoding, Incompatible, Overloaded, TooLarge};
        let refuse = |kind, cause: &str| failure(&RemoteError::refused(kind, cause));
        let allowance = allowance(&call).ok_or((ReplyStatus::NotServing, Bytes::new()))?;
        let CallFrame { id, payload, .. } = call;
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
        let baggage = Baggage::decode(&call.baggage)
            .ok_or_else(|| refuse(Encoding, "cannot decode the metadata"))?;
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
        let incoming = Incoming { caller, method, spec, baggage, payload };
        let (outbox, counted) = (self.outbox.clone(), self.client.executor.count_call());
        let task = tokio::spawn(async move {
            let (status, payload) = match incoming.serve(&mut admitted).await {
                // Small requests can ask for large replies, which no budget has counted.
                Ok(reply) if reply.bytes.len() > stream::CHUNK && outbox.is_full() => {
                    failure(&RemoteError::interrupted(
                        Overloaded,
                        "too many large results are waiting to be sent",
                    ))
                }
                Ok(reply) => (ReplyStatus::Returned, reply.bytes),
                Err(error) => failure(&error),
            };
            drop(counted);
            outbox.send(Frame::Reply(id, status, payload));
        });
        if !spec.no_retry {
            self.cancellable.insert(id, task.abort_handle());
        }
        Ok(())
    }
}

/// `None` for a call that has used up its time on its way, as it does in the socket of a frozen
/// node. Should the caller have misjudged this node's clock, it will send the call again.
fn allowance(call: &CallFrame) -> Option<Allowance> {
    let now = Instant::now();
    let total = call.deadline.duration_since(now);
    let left = match call.expires {
        Some(expires) => {
            Duration::from_micros(expires.checked_sub(pulse::clock())?.try_into().ok()?).min(total)
        }
        None => total,
    };
    Some(Allowance { deadline: (now + left).into_std(), total })
}

fn shed(limit: &Limit) -> (ReplyStatus, Bytes) {
    (ReplyStatus::Overloaded, limit.to_string().into())
}

fn failure(error: &RemoteError) -> (ReplyStatus, Bytes) {
    (ReplyStatus::Failed, error.to_payload().into())
}

/// The calls that can be cancelled. Dropping this cancels them all.
///
/// Finished ones are swept out now and then, so that their tasks need no lock to report back.
#[derive(Default)]
struct Cancellable {
    tasks: FxHashMap<u64, AbortHandle>,
    sweep_at: usize,
}

impl Cancellable {
    fn insert(&mut self, id: u64, task: AbortHandle) {
        if self.tasks.len() >= self.sweep_at {
            self.tasks.retain(|_, task| !task.is_finished());
            self.sweep_at = 2 * self.tasks.len() + 16;
        }
        self.tasks.insert(id, task);
    }

    fn cancel(&mut self, id: u64) {
        self.tasks.remove(&id).iter().for_each(AbortHandle::abort);
    }
}

impl Drop for Cancellable {
    fn drop(&mut self) {
        self.tasks.values().for_each(AbortHandle::abort);
    }
}
