//! One connection from a peer, from its greeting to the goodbye.

use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::peer::handshake::Welcome;
use weavelet_wire::peer::pulse::LastHeard;
use weavelet_wire::peer::stream::{Frame, Inbox, Lanes, Outbox, plain};
use weavelet_wire::transport::socket::Io;
use weavelet_wire::transport::tls::OPERATOR;

use super::handshake::{self, PeerAccess};
use super::session::{Caller, Session};
use super::{Client, Server};
use crate::telemetry::logs::{audit, warn_once};

impl Server {
    pub(super) async fn calls(self: Arc<Self>, io: impl Io, client: Client) {
        let limits = self.node.graph.plan.limits;
        let heard = LastHeard::default();
        let (outbox, outgoing) = Outbox::new(limits.max_call_bytes());
        let (frames, writer) = plain::split(io, outgoing, heard.clone());
        client.executor.spawn(writer);
        let mut inbox = Inbox::new(frames, limits.max_message.0);
        let (access, welcome, caller) = match self.greet(&mut inbox, &outbox, &client).await {
            Ok(greeted) => greeted,
            Err(cause) => {
                outbox.finish(Frame::Reject(cause.into()));
                // The peer hangs up when it has read why. If not, its connection counts as idle.
                return drop(inbox.next().await);
            }
        };
        let _active = client.activity.begin_request();
        let _tracked = self.streams.token();
        outbox.send(Frame::Welcome(serde_json::to_vec(&welcome).unwrap_or_default().into()));
        let mut session = Session::new(&client, access, caller, limits.max_call_bytes());
        // On its own, so that it is not polled for each call.
        let server = Arc::clone(&self);
        let own = outbox.clone();
        let (_alive, gone) = tokio::sync::oneshot::channel::<()>();
        let farewell = client.executor.run(async move {
            tokio::select! {
                () = server.announce(&own) => flush(&own, &heard, limits.peer_timeout).await,
                _ = gone => {}
            }
        });
        // The states must follow the welcome before any reply does.
        outbox.send(self.states());
        tokio::select! {
            biased;
            () = session.read(inbox, self.node.graph.budget.reserve()) => {}
            _ = farewell => {}
        }
        outbox.abort();
    }

    /// Fails with the reason to give to the peer.
    async fn greet(
        &self,
        inbox: &mut Inbox,
        outbox: &Outbox,
        client: &Client,
    ) -> Result<(PeerAccess, Welcome, Arc<Caller>), String> {
        let refuse = |cause: String| {
            warn_once(format!("refused a peer: {cause}"), Some(client.address));
            cause
        };
        // Until the peer is known, none of its payloads are kept.
        let (first, _) = inbox.next_within(|_| false).await.map_err(|error| error.to_string())?;
        let Frame::Hello(json) = first else {
            return Err(refuse("the peer did not begin with a greeting".to_owned()));
        };
        let hello = serde_json::from_slice(&json)
            .map_err(|_| refuse("the greeting cannot be read".to_owned()))?;
        let (access, welcome) =
            handshake::greet(&self.node, &hello, client.credentials.as_ref()).map_err(refuse)?;
        if hello.from.node.as_str() == OPERATOR {
            audit(format_args!("has connected a task, which may call any method"), client.address);
        }
        let caller = match hello.pairing {
            None => Some(Caller::new(Lanes::single(outbox.clone()), &hello.features)),
            Some(pairing) if pairing.incarnation != welcome.incarnation => None,
            Some(pairing) => {
                self.pairs.join(hello.from.node, pairing, outbox.clone(), &hello.features).await
            }
        };
        Ok((access, welcome, caller.ok_or("the other connection of the pair has not come here")?))
    }

    fn states(&self) -> Frame {
        Frame::States(self.node.graph.components().map(|callee| callee.state() as u8).collect())
    }

    /// Sends the components' states whenever they change, and at last the goodbye.
    async fn announce(&self, outbox: &Outbox) {
        let updates = async {
            loop {
                let version = self.node.progress.version();
                outbox.send(self.states());
                outbox.room().await;
                self.node.progress.changed_since(version).await;
            }
        };
        self.closing.run_until_cancelled(updates).await;
        outbox.finish(Frame::Goodbye);
    }
}

/// A peer hangs up once it has read the goodbye. This waits for as long as it goes on reading.
async fn flush(outbox: &Outbox, heard: &LastHeard, patience: Duration) {
    const USUAL: Duration = Duration::from_millis(300);
    tokio::time::sleep(USUAL).await;
    tracing::info!("waiting for a peer to read its last results");
    // A peer that is only busy reads nothing for a while, so only `drain_timeout` ends this.
    while !outbox.has_ended() {
        tokio::time::sleep(USUAL).await;
    }
    tokio::time::sleep(patience).await;
    heard.silent_for(patience).await;
}
