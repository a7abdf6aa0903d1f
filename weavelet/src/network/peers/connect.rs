//! The caller's side of the handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::dial::Channel;
use weavelet_wire::handshake::{Hello, Offer, Welcome};
use weavelet_wire::stream::{self, Frame, FrameCodec, Inbox, Outbox};
use weavelet_wire::{is_tls_refusal, root_cause};
use weaver_topology::{NodeName, printable};

use super::{Dialler, Link};

const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Established {
    pub(super) link: Arc<Link>,
    pub(super) offers: Vec<Offer>,
    pub(super) inbox: Inbox,
    pub(super) channel: Channel,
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

    async fn handshake(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Established, ConnectError> {
        let channel = Channel::connect(address, node, self.tls.as_deref())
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
        let link = Arc::new(Link::new(&welcome, address, outbox, channel.executor().clone()));
        link.set_states(&states);
        Ok(Established { link, offers: welcome.components, inbox, channel })
    }
}
