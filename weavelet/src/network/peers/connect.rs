//! The caller's side of the handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;
use weavelet_wire::dial::Channel;
use weavelet_wire::handshake::{Hello, Offer, Welcome};
use weavelet_wire::pulse::Pulse;
use weavelet_wire::stream::{self, Frame, FrameCodec, Inbox, Outbox};
use weavelet_wire::{is_tls_refusal, root_cause};
use weaver_topology::{NodeName, printable};

use super::{Dialler, Link};
use crate::base::liveness;

const TIMEOUT: Duration = Duration::from_secs(3);

/// The pulse tells whether a peer lives. This ends only a connection for calls that has died alone.
const PATIENCE_BESIDE_PULSE: Duration = Duration::from_secs(30);

pub(super) struct Established {
    pub(super) link: Arc<Link>,
    pub(super) offers: Vec<Offer>,
    pub(super) inbox: Inbox,
    pub(super) channel: Channel,
    /// Ends when the peer has gone silent. `None` if its pulse cannot be had.
    pub(super) pulse: Option<AbortOnDropHandle<()>>,
}

/// Why there is no connection.
#[derive(Clone, PartialEq)]
pub(super) enum ConnectError {
    /// Nothing answers, which time may mend.
    NoAnswer(String),
    /// Something answers, but one side will not have the other.
    Refused(String),
}

impl ConnectError {
    pub(super) fn reason(&self) -> &str {
        let (Self::NoAnswer(reason) | Self::Refused(reason)) = self;
        reason
    }

    fn of(error: &(dyn std::error::Error + 'static)) -> Self {
        let cause = root_cause(error);
        if is_tls_refusal(error) { Self::Refused(cause) } else { Self::NoAnswer(cause) }
    }
}

impl Dialler {
    pub(super) async fn connect(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Established, ConnectError> {
        let connected = tokio::time::timeout(TIMEOUT, self.handshake(node, address)).await;
        connected.unwrap_or_else(|_| Err(ConnectError::NoAnswer("no answer in 3s".to_owned())))
    }

    /// `None` if the peer answers, but has no pulse or will not have this node.
    async fn take_pulse(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Option<Pulse>, ConnectError> {
        let (node, tls) = (node.clone(), self.tls.clone());
        let connecting = liveness::runtime()
            .spawn(async move { Pulse::connect(address, &node, tls.as_deref()).await });
        let connected =
            AbortOnDropHandle::new(connecting).await.map_err(|e| ConnectError::of(&e))?;
        connected.map_err(|e| ConnectError::of(&e))
    }

    async fn handshake(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Established, ConnectError> {
        if let Some(pulse) = self.take_pulse(node, address).await? {
            let incarnation = pulse.incarnation();
            let established = self.greet(node, address, Some(pulse)).await?;
            // Otherwise a load balancer has led the two connections to different replicas.
            if established.link.incarnation == incarnation {
                return Ok(established);
            }
        }
        self.greet(node, address, None).await
    }

    async fn greet(
        &self,
        node: &NodeName,
        address: SocketAddr,
        pulse: Option<Pulse>,
    ) -> Result<Established, ConnectError> {
        let clock = pulse.as_ref().map(Pulse::clock);
        let pulse = pulse.map(|pulse| {
            AbortOnDropHandle::new(
                liveness::runtime().spawn(pulse.until_silent(self.limits.peer_timeout)),
            )
        });
        let patience = self.limits.peer_timeout
            + pulse.as_ref().map_or(Duration::ZERO, |_| PATIENCE_BESIDE_PULSE);
        let channel = Channel::with_patience(address, node, self.tls.as_deref(), patience)
            .await
            .map_err(|e| ConnectError::of(&e))?;
        let (outbox, outgoing) = Outbox::new(self.limits.max_call_bytes());
        let hello = Hello {
            from: self.identity.clone(),
            to: node.clone(),
            components: self.components.clone(),
        };
        outbox.send(Frame::Hello(
            serde_json::to_vec(&hello).map_err(|e| ConnectError::of(&e))?.into(),
        ));

        let mut grpc = channel.grpc().max_decoding_message_size(stream::MAX_FRAME);
        grpc.ready().await.map_err(|error| ConnectError::of(&error))?;
        let path = http::uri::PathAndQuery::from_static(stream::PATH);
        let response = grpc.streaming(tonic::Request::new(outgoing), path, FrameCodec).await;
        let frames = response.map_err(|status| ConnectError::of(&status))?.into_inner();
        let mut inbox = Inbox::new(frames, self.limits.max_message.0);

        let strange = || {
            ConnectError::Refused(
                "what answers there is not a node that this build knows".to_owned(),
            )
        };
        let welcome: Welcome =
            match inbox.next().await.map_err(|status| ConnectError::of(&status))?.0 {
                Frame::Welcome(json) => serde_json::from_slice(&json).map_err(|_| strange())?,
                Frame::Reject(text) => {
                    return Err(ConnectError::Refused(printable(&String::from_utf8_lossy(&text))));
                }
                _ => return Err(strange()),
            };
        if let Some(conflict) = self.identity.conflict(&welcome.from) {
            return Err(ConnectError::Refused(conflict));
        }
        let Frame::States(states) =
            inbox.next().await.map_err(|status| ConnectError::of(&status))?.0
        else {
            return Err(strange());
        };
        let link =
            Arc::new(Link::new(&welcome, address, clock, outbox, channel.executor().clone()));
        link.set_states(&states);
        Ok(Established { link, offers: welcome.components, inbox, channel, pulse })
    }
}
