//! The caller's side of the handshake.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio_util::task::AbortOnDropHandle;
use weavelet_wire::peer::handshake::{Feature, Hello, Offer, Pairing, Welcome};
use weavelet_wire::peer::preface::Preface;
use weavelet_wire::peer::pulse::{LastHeard, PeerClock, Pulse};
use weavelet_wire::peer::stream::{self, Frame, Inbox, Lane, Lanes, Outbox, plain};
use weavelet_wire::transport::dial;
use weavelet_wire::transport::executor::ExecutorTask;
use weavelet_wire::transport::same_host;
use weavelet_wire::unique_id;
use weavelet_wire::{is_tls_refusal, root_cause};
use weaver_topology::{NodeName, printable};

use super::{Dialler, Link};
use crate::base::liveness;
use crate::telemetry::logs::warn_once;

/// How long each step of connecting may take.
const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Established {
    pub(super) link: Arc<Link>,
    pub(super) offers: Vec<Offer>,
    pub(super) connections: Vec<Connection>,
    /// Ends when the peer has gone silent.
    pub(super) silence: AbortOnDropHandle<()>,
}

/// The receiving half of a connection, which closes when this is dropped.
pub(super) struct Connection {
    pub(super) lane: Lane,
    pub(super) inbox: Inbox,
    pub(super) task: ExecutorTask,
}

/// A connection on which the peer has answered the greeting.
struct Greeted {
    outbox: Outbox,
    connection: Connection,
    welcome: Welcome,
    /// The states of the peer's components.
    states: Bytes,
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
        let pulse = self.take_pulse(node, address).await?;
        match in_time(Box::pin(self.over_lanes(node, address, pulse))).await {
            // A replica refuses a lane if a load balancer has led the pulse to another.
            Err(ConnectError::Refused(_)) => {}
            connected => return connected,
        }
        let single = in_time(Box::pin(self.over_one_connection(node, address))).await?;
        // The same happens if the peer has restarted between the pulse and the lanes.
        if let Ok(pulse) = self.take_pulse(node, address).await
            && let Ok(established) = in_time(Box::pin(self.over_lanes(node, address, pulse))).await
        {
            return Ok(established);
        }
        let warning = format!(
            "a load balancer spreads the connections to node `{node}`, so all calls share one, and a busy node is taken for a dead one"
        );
        warn_once(warning, Some(address));
        Ok(single)
    }

    async fn take_pulse(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Pulse, ConnectError> {
        let node = node.clone();
        let tls = self.tls.clone();
        let patience = self.limits.peer_timeout;
        let connecting = liveness::runtime().spawn(in_time(async move {
            let io =
                dial::connect(address, &node, tls.as_deref(), patience).await.map_err(failure)?;
            match (Pulse::over(io).await, &tls) {
                (Err(error), Some(tls)) if !is_tls_refusal(&error) => Err(failure(
                    Box::pin(dial::refusal(address, &node, tls)).await.unwrap_or(error),
                )),
                (pulse, _) => pulse.map_err(failure),
            }
        }));
        AbortOnDropHandle::new(connecting).await.map_err(failure)?
    }

    async fn over_lanes(
        &self,
        node: &NodeName,
        address: SocketAddr,
        pulse: Pulse,
    ) -> Result<Established, ConnectError> {
        let id = unique_id();
        let heard = LastHeard::default();
        let incarnation = pulse.incarnation();
        let open =
            |lane| self.greet(node, address, Some(Pairing { id, lane, incarnation }), &heard);
        let (small, bulk) = tokio::try_join!(open(Lane::Small), open(Lane::Bulk))?;
        let lanes = Lanes { small: small.outbox, bulk: bulk.outbox };
        let link =
            Link::new(&small.welcome, address, pulse.clock(), heard.clone(), lanes, self.limits);
        link.set_states(&small.states);
        let silence = pulse.until_silent(self.limits.peer_timeout, heard).boxed();
        Ok(Established {
            link: Arc::new(link),
            offers: small.welcome.components,
            connections: vec![small.connection, bulk.connection],
            silence: AbortOnDropHandle::new(liveness::runtime().spawn(silence)),
        })
    }

    async fn over_one_connection(
        &self,
        node: &NodeName,
        address: SocketAddr,
    ) -> Result<Established, ConnectError> {
        let heard = LastHeard::default();
        let Greeted { outbox, connection, welcome, states } =
            self.greet(node, address, None, &heard).await?;
        Feature::require(Feature::ALL, &welcome.features, node).map_err(ConnectError::Refused)?;
        let clock = PeerClock::default();
        clock.observe(welcome.clock);
        let lanes = Lanes::single(outbox.clone());
        let link = Link::new(&welcome, address, clock, heard.clone(), lanes, self.limits);
        link.set_states(&states);
        let silence = ping_until_silent(outbox, self.limits.peer_timeout, heard).boxed();
        Ok(Established {
            link: Arc::new(link),
            offers: welcome.components,
            connections: vec![connection],
            silence: AbortOnDropHandle::new(tokio::spawn(silence)),
        })
    }

    /// Opens a connection for frames, and waits for the answer to its greeting.
    async fn greet(
        &self,
        node: &NodeName,
        address: SocketAddr,
        pairing: Option<Pairing>,
        heard: &LastHeard,
    ) -> Result<Greeted, ConnectError> {
        let tls = self.tls.as_deref();
        let users = same_host::Users::given(tls.is_some());
        let connected = if let Some(Pairing { incarnation, .. }) = pairing
            && let Some(socket) = same_host::connect(incarnation, address, users).await
        {
            dial::secure(socket, node, tls).await
        } else {
            dial::connect(address, node, tls, self.limits.peer_timeout).await
        };
        let mut io = connected.map_err(failure)?;
        io.write_all(Preface::Frames.bytes()).await.map_err(failure)?;

        let hello = Hello {
            from: self.identity.clone(),
            to: node.clone(),
            components: self.components.clone(),
            features: Feature::ALL.to_vec(),
            pairing,
        };
        let (outbox, outgoing) = Outbox::new(self.limits.max_call_bytes());
        outbox.send(Frame::Hello(serde_json::to_vec(&hello).map_err(failure)?.into()));
        let (frames, writer) = plain::split(io, outgoing, heard.clone());
        let task = ExecutorTask::spawn();
        task.executor.spawn(writer);
        let mut inbox = Inbox::new(frames, self.limits.max_message.0);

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
        Feature::require(Feature::REQUIRED, &welcome.features, node)
            .map_err(ConnectError::Refused)?;
        let Frame::States(states) = inbox.next().await.map_err(failure)?.0 else {
            return Err(strange());
        };
        let lane = pairing.map_or(Lane::Small, |pairing| pairing.lane);
        Ok(Greeted { outbox, connection: Connection { lane, inbox, task }, welcome, states })
    }
}

/// Stands in for a pulse where a link has only one connection. It ends once the peer has said nothing
/// for `patience`. Since the peer's workers answer, one that is busy is taken for silent.
async fn ping_until_silent(outbox: Outbox, patience: Duration, heard: LastHeard) {
    let pinging = async {
        loop {
            tokio::time::sleep(dial::divide(patience).0).await;
            if !outbox.is_full() {
                outbox.send(Frame::Ping);
            }
        }
    };
    tokio::select! {
        () = pinging => {}
        () = heard.silent_for(patience) => {}
    }
}
