//! One peer's stream of calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use rustc_hash::FxHashMap;
use tokio::task::AbortHandle;
use tonic::Streaming;
use weavelet_wire::stream::{self, Call, Frame, FrameCodec, Inbox, Outbox, Outcome};

use super::greeting::{self, Guest};
use super::{Client, PATIENCE, Request, Response, Server};
use crate::call::Incoming;
use crate::context::Baggage;
use crate::logs::warn_once;
use crate::{RemoteError, RemoteErrorKind};

/// Takes the place of `PATIENCE` while a large reply would be cut off.
const LONG_PATIENCE: Duration = Duration::from_millis(2500);

impl Server {
    pub(super) async fn calls(self: Arc<Self>, request: Request, client: Arc<Client>) -> Response {
        let service = tower::service_fn(move |request: tonic::Request<Streaming<Frame>>| {
            let limits = self.node.plan.limits;
            let (outbox, outgoing) = Outbox::new(limits.max_call_bytes());
            let stream =
                Arc::clone(&self).stream(request.into_inner(), outbox, Arc::clone(&client));
            client.crew.spawn(stream);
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
                greeting::greet(&self.node, &hello, client.credentials.as_ref())
            }
            Ok(Some(_)) => Err("the peer did not begin with a greeting".to_owned()),
            _ => return drop(outbox.abort()),
        };
        let (guest, welcome) = match greeted {
            Ok(greeted) => greeted,
            Err(cause) => {
                warn_once(format!("refused a peer: {cause}"), Some(client.address));
                return outbox.finish(Frame::Reject(cause.into()));
            }
        };
        let (_active, _tracked) = (client.presence.active(), self.streams.token());
        outbox.send(Frame::Welcome(serde_json::to_vec(&welcome).unwrap_or_default().into()));
        let inbox = Inbox::new(frames, self.node.plan.limits.max_message.0);
        let mut session = Session {
            server: &self,
            client: &client,
            guest,
            outbox: &outbox,
            running: Running::default(),
        };
        tokio::select! {
            // The states must follow the welcome before any reply does.
            biased;
            () = self.announce(&outbox) => {}
            () = session.read(inbox) => {}
        }
        outbox.abort();
    }

    /// Sends the components' states whenever they change, and at last the goodbye.
    async fn announce(&self, outbox: &Outbox) {
        let updates = async {
            let mut sent = None;
            loop {
                sent = Some(
                    self.node.progress.wait(|p| Some(p.version).filter(|&v| Some(v) != sent)).await,
                );
                outbox.send(Frame::States(
                    self.node.components().map(|unit| unit.state() as u8).collect(),
                ));
                outbox.room().await;
            }
        };
        self.closing.run_until_cancelled(updates).await;
        outbox.finish(Frame::Goodbye);
        let mut progress = None;
        while progress.replace(outbox.progress()) != progress {
            tokio::time::sleep(if outbox.has_large() { LONG_PATIENCE } else { PATIENCE }).await;
        }
    }
}

struct Session<'a> {
    server: &'a Server,
    client: &'a Client,
    guest: Guest,
    outbox: &'a Outbox,
    running: Running,
}

impl Session<'_> {
    async fn read(&mut self, mut inbox: Inbox) {
        loop {
            // A peer that does not read its replies gets to make no more calls.
            self.outbox.room().await;
            match inbox.next().await {
                Ok((Frame::Call(call), oversized)) => {
                    let id = call.id;
                    if let Err((outcome, payload)) = self.begin(call, oversized) {
                        self.outbox.send(Frame::Reply(id, outcome, payload));
                    }
                }
                Ok((Frame::Cancel(id), _)) => {
                    self.running.cancel(id);
                    self.outbox.withdraw(id);
                }
                _ => return,
            }
        }
    }

    /// Starts the call in a task of its own, or fails with the reply that refuses it.
    fn begin(&mut self, call: Call, oversized: bool) -> Result<(), (Outcome, Bytes)> {
        use RemoteErrorKind::{Denied, Encoding, Incompatible, Overloaded, TooLarge};
        let refuse = |kind, cause: &str| failure(&RemoteError::refused(kind, cause));
        let Call { id, deadline, payload, .. } = call;
        let component = self.guest.components.get(usize::from(call.component));
        let component =
            component.ok_or_else(|| refuse(Incompatible, "there is no such component"))?;
        let (unit, methods) = component.as_ref().map_err(|cause| {
            warn_once(format!("refused a call: {cause}"), Some(self.client.address));
            refuse(Denied, cause)
        })?;
        let method = usize::from(call.method);
        let spec =
            methods.get(method).ok_or_else(|| refuse(Incompatible, "there is no such method"))?;
        if oversized {
            let cause = format!(
                "the request is larger than the callee's `max_message` of {}",
                unit.max_message
            );
            return Err(refuse(TooLarge, &cause));
        }
        let baggage = Baggage::decode(&call.baggage)
            .ok_or_else(|| refuse(Encoding, "cannot decode the metadata"))?;
        let busy = unit.admit().ok_or((Outcome::NotServing, Bytes::new()))?;
        let share = self.server.budget.take(payload.len() + call.baggage.len());
        let share = share.map_err(|limit| {
            (Outcome::Overloaded, format!("has reached its limit of {limit}").into())
        })?;

        let caller = self
            .guest
            .callers
            .get(usize::from(call.caller))
            .copied()
            .unwrap_or(self.guest.nameless);
        let incoming = Incoming { caller, method, spec, deadline, baggage, payload };
        let (outbox, expected) = (self.outbox.clone(), self.client.crew.expect());
        let task = tokio::spawn(async move {
            let (outcome, payload) = match incoming.serve(&busy).await {
                // Small requests can ask for large replies, which no budget has counted.
                Ok(reply) if reply.bytes.len() > stream::CHUNK && outbox.is_full() => {
                    failure(&RemoteError::interrupted(
                        Overloaded,
                        "too many large results are waiting to be sent",
                    ))
                }
                Ok(reply) => (Outcome::Returned, reply.bytes),
                Err(error) => failure(&error),
            };
            drop((share, expected));
            outbox.send(Frame::Reply(id, outcome, payload));
        });
        if !spec.no_retry {
            self.running.insert(id, task.abort_handle());
        }
        Ok(())
    }
}

fn failure(error: &RemoteError) -> (Outcome, Bytes) {
    (Outcome::Failed, error.to_payload().into())
}

/// The calls that can be cancelled. Dropping this cancels them all.
///
/// Finished ones are swept out now and then, so that their tasks need no lock to report back.
#[derive(Default)]
struct Running {
    tasks: FxHashMap<u64, AbortHandle>,
    sweep_at: usize,
}

impl Running {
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

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.values().for_each(AbortHandle::abort);
    }
}
