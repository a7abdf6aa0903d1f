//! The caller's side of the handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio_util::task::AbortOnDropHandle;
use weavelet_wire::dial::{self, Channel};
use weavelet_wire::executor::ExecutorTask;
use weavelet_wire::handshake::{Feature, Hello, Offer, Pairing, Welcome};
use weavelet_wire::preface::Preface;
use weavelet_wire::pulse::{LastHeard, Pulse};
use weavelet_wire::stream::{self, Frame, FrameCodec, Inbox, Lane, Lanes, Outbox, Outgoing, plain};
use weavelet_wire::unique_id;
use weavelet_wire::{is_tls_refusal, root_cause, same_host};
use weaver_topology::{NodeName, printable};

use super::{Dialler, Link};
use crate::base::liveness;
use crate::telemetry::logs::warn_once;

/// For each of the three steps of connecting.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Established {
    pub(super) link: Arc<Link>,
    pub(super) offers: Vec<Offer>,
    pub(super) connections: Vec<Connection>,
    /// Ends when the peer has gone silent. `None` if its pulse cannot be had.
    pub(super) pulse: Option<AbortOnDropHandle<()>>,
}

/// The receiving half of a connection, which closes when this is dropped.
pub(super) struct Connection {
    pub(super) lane: Lane,
    pub(super) inbox: Inbox,
    pub(super) task: ExecutorTask,
    /// `None` for plain frames.
    pub(super) channel: Option<Channel>,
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
}

fn failure(error: impl Into<stream::StreamError>) -> ConnectError {
    let error = error.into();
    let cause = root_cause(&*error);
    if is_tls_refusal(&*error) {
        ConnectError::Refused(cause)
    } else {
        ConnectError::NoAnswer(cause)
    }
}

async fn in_time<T>(
    step: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    let late = |_| ConnectError::NoAnswer(format!("no answer in {TIMEOUT:?}"));
    tokio::time::timeout(TIMEOUT, step).await.map_err(late)?
}

impl Dialler {
    pub(super) async fn connect(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Established, ConnectError> {
        if let Some(established) = self.try_lanes(node, address).await? {
            return Ok(established);
        }
        let (fallback, could_do_better) =
            match in_time(Box::pin(self.over_grpc(node, address))).await {
                Ok(connected) => connected,
                Err(error) => {
                    let Some(tls) = &self.tls else { return Err(error) };
                    let refusal =
                        tokio::time::timeout(TIMEOUT, Box::pin(dial::refusal(address, node, tls)))
                            .await;
                    return Err(refusal.ok().flatten().map_or(error, failure));
                }
            };
        if could_do_better {
            // A tunnel may have dropped the pulse only because the peer was not up yet.
            if let Ok(Some(established)) = self.try_lanes(node, address).await {
                return Ok(established);
            }
            warn_once(
                format!(
                    "a proxy or load balancer lets only gRPC reach node `{node}`, which is slower and takes a busy node for a dead one"
                ),
                Some(address),
            );
        }
        Ok(fallback)
    }

    /// `None` if the peer is too old, or a load balancer has led the connections apart, or for a
    /// refusal that gRPC will meet too.
    async fn try_lanes(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Option<Established>, ConnectError> {
        let Some(pulse) = in_time(self.take_pulse(node, address)).await? else { return Ok(None) };
        match in_time(Box::pin(self.over_lanes(node, address, pulse))).await {
            Err(ConnectError::Refused(_)) => Ok(None),
            connected => connected.map(Some),
        }
    }

    /// `None` if the peer answers, but has no pulse or will not have this node.
    async fn take_pulse(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Option<Pulse>, ConnectError> {
        let (node, tls, patience) = (node.clone(), self.tls.clone(), self.limits.peer_timeout);
        let connecting = liveness::runtime().spawn(async move {
            let io =
                dial::connect(address, &node, tls.as_deref(), patience).await.map_err(failure)?;
            Ok(Pulse::over(io).await)
        });
        AbortOnDropHandle::new(connecting).await.map_err(failure)?
    }

    async fn over_lanes(
        &self,
        node: &NodeName,
        address: SocketAddr,
        pulse: Pulse,
    ) -> Result<Established, ConnectError> {
        let (id, incarnation, heard) = (unique_id(), pulse.incarnation(), LastHeard::default());
        let (patience, heard) = (self.limits.peer_timeout, &heard);
        let open = |lane| async move {
            let (outbox, outgoing) = self.hello(node, Some(Pairing { id, lane, incarnation }))?;
            let users = same_host::Users::given(self.tls.is_some());
            let connected = match same_host::connect(incarnation, address, users).await {
                Some(socket) => dial::secure(socket, node, self.tls.as_deref()).await,
                None => dial::connect(address, node, self.tls.as_deref(), patience).await,
            };
            let mut io = connected.map_err(failure)?;
            io.write_all(Preface::Frames.bytes()).await.map_err(failure)?;
            // Large frames are work enough for a thread each.
            let group = (lane == Lane::Small).then_some(self.group);
            let ((frames, writer), task) =
                (plain::split(io, outgoing, heard.clone()), ExecutorTask::spawn(group));
            task.executor.spawn(writer);
            let mut inbox = Inbox::new(frames, self.limits.max_message.0);
            let welcomed = self.welcome(&mut inbox, &outbox).await?;
            Ok((outbox, Connection { lane, inbox, task, channel: None }, welcomed))
        };
        let ((small, first, (welcome, states)), (bulk, second, _)) =
            tokio::try_join!(open(Lane::Small), open(Lane::Bulk))?;
        let timing = Some((pulse.clock(), heard.clone()));
        let link = Link::new(&welcome, address, timing, Lanes { small, bulk }, self.limits);
        link.set_states(&states);
        let silence =
            liveness::runtime().spawn(pulse.until_silent(patience, heard.clone()).boxed());
        Ok(Established {
            link: Arc::new(link),
            offers: welcome.components,
            connections: vec![first, second],
            pulse: Some(AbortOnDropHandle::new(silence)),
        })
    }

    /// Also says whether the peer is new enough for lanes.
    async fn over_grpc(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<(Established, bool), ConnectError> {
        let (outbox, outgoing) = self.hello(node, None)?;
        let channel =
            Channel::with_patience(address, node, self.tls.as_deref(), self.limits.peer_timeout)
                .await
                .map_err(failure)?;
        let mut grpc = channel.grpc().max_decoding_message_size(stream::MAX_FRAME);
        grpc.ready().await.map_err(failure)?;
        let path = http::uri::PathAndQuery::from_static(stream::PATH);
        let response = grpc.streaming(tonic::Request::new(outgoing), path, FrameCodec).await;
        let mut inbox =
            Inbox::new(response.map_err(failure)?.into_inner(), self.limits.max_message.0);
        let ((welcome, states), task) =
            (self.welcome(&mut inbox, &outbox).await?, channel.task().clone());
        let link = Link::new(&welcome, address, None, Lanes::single(outbox), self.limits);
        link.set_states(&states);
        let established = Established {
            link: Arc::new(link),
            offers: welcome.components,
            connections: vec![Connection {
                lane: Lane::Small,
                inbox,
                task,
                channel: Some(channel),
            }],
            pulse: None,
        };
        Ok((established, welcome.features.contains(&Feature::Lanes)))
    }

    /// A new outbox, with the greeting in it.
    fn hello(
        &self,
        node: &NodeName,
        pairing: Option<Pairing>,
    ) -> Result<(Outbox, Outgoing), ConnectError> {
        let hello = Hello {
            from: self.identity.clone(),
            to: node.clone(),
            components: self.components.clone(),
            features: Feature::ALL.to_vec(),
            pairing,
        };
        let (outbox, outgoing) = Outbox::new(self.limits.max_call_bytes());
        outbox.send(Frame::Hello(serde_json::to_vec(&hello).map_err(failure)?.into()));
        Ok((outbox, outgoing))
    }

    /// The answer to the greeting, and the states of the peer's components.
    async fn welcome(
        &self,
        inbox: &mut Inbox,
        outbox: &Outbox,
    ) -> Result<(Welcome, Bytes), ConnectError> {
        let strange = || {
            ConnectError::Refused(
                "what answers there is not a node that this build knows".to_owned(),
            )
        };
        let welcome: Welcome = match inbox.next().await.map_err(failure)?.0 {
            Frame::Welcome(json) => serde_json::from_slice(&json).map_err(|_| strange())?,
            Frame::Reject(text) => {
                return Err(ConnectError::Refused(printable(&String::from_utf8_lossy(&text))));
            }
            _ => return Err(strange()),
        };
        if let Some(conflict) = self.identity.conflict(&welcome.from) {
            return Err(ConnectError::Refused(conflict));
        }
        if welcome.features.contains(&Feature::Lengths) {
            outbox.announce_lengths();
        }
        match inbox.next().await.map_err(failure)?.0 {
            Frame::States(states) => Ok((welcome, states)),
            _ => Err(strange()),
        }
    }
}
