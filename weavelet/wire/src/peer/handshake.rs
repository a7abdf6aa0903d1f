//! What two nodes tell each other before the first call.
//!
//! These travel as JSON and [`Identity`] never changes, so that any two versions can at least say
//! why they will not talk.

use serde::{Deserialize, Serialize};
use weaver_topology::{DeploymentId, NodeName, printable};

use super::stream::Lane;

/// The version of the frames and the codec.
pub const PROTOCOL: u32 = 1;

/// Who a node is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Its [`PROTOCOL`].
    pub protocol: u32,
    /// Its app's name.
    pub app: String,
    /// Its deployment's id.
    pub id: DeploymentId,
    /// Its name in the topology.
    pub node: NodeName,
}

impl Identity {
    /// Why this node must not talk to `other`, naming both sides.
    pub fn conflict(&self, other: &Self) -> Option<String> {
        let (what, theirs, ours) = if self.protocol != other.protocol {
            ("protocol version", other.protocol.to_string(), self.protocol.to_string())
        } else if self.app != other.app {
            ("app", printable(&other.app), self.app.clone())
        } else if self.id != other.id {
            ("deployment id", other.id.to_string(), self.id.to_string())
        } else {
            return None;
        };
        let them = &other.node;
        let us = &self.node;
        Some(format!("node `{them}` has the {what} `{theirs}`, but node `{us}` has `{ours}`"))
    }
}

/// The caller's first frame.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// The caller.
    pub from: Identity,
    /// The node that it means to reach.
    pub to: NodeName,
    /// The full names of its app's components. A call names its caller by an index into these.
    pub components: Vec<String>,
    /// What it can do beyond the [`PROTOCOL`].
    #[serde(default)]
    pub features: Vec<Feature>,
    /// Set if this connection is one of two.
    #[serde(default)]
    pub pairing: Option<Pairing>,
}

/// Joins the connections of the two [`Lane`]s.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pairing {
    /// The same for both, and for no other pair from this caller.
    pub id: u64,
    /// Which of them this is.
    pub lane: Lane,
    /// The process that both must reach. A load balancer may lead them apart.
    pub incarnation: u64,
}

/// An addition to the [`PROTOCOL`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    /// Calls say when they [expire](super::stream::CallFrame::expires).
    Expiry,
    /// The node has a pulse, and takes plain frames on a pair of connections.
    Lanes,
    /// A [chunk](super::stream::Frame::Chunk) says how much of its payload follows.
    Lengths,
    /// A call says when it must [start by](super::stream::CallFrame::start_by), and is sent again if it
    /// finds [no room](super::stream::ReplyStatus::NoRoom). Streams begin with small windows, and pings
    /// are answered. The last release lacks only this, and a rolling upgrade must talk to that.
    Holds,
    /// A later version knows this feature.
    #[serde(other)]
    Unknown,
}

impl Feature {
    /// The features of this build.
    pub const ALL: &[Self] = &[Self::Expiry, Self::Lanes, Self::Lengths, Self::Holds];
    /// No node talks to a peer that lacks one of these.
    pub const REQUIRED: &[Self] = &[Self::Expiry, Self::Lanes, Self::Lengths];

    /// Fails with the reason to give, unless `node` has announced each of `needed`.
    pub fn require(needed: &[Self], announced: &[Self], node: &NodeName) -> Result<(), String> {
        if needed.iter().all(|feature| announced.contains(feature)) {
            return Ok(());
        }
        Err(format!("node `{node}` has too old a weavelet; update that, and build the app again"))
    }
}

/// The answer to a [`Hello`] that was accepted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// The node that answers.
    pub from: Identity,
    /// Tells this process from every other, so that one reached at two addresses counts once.
    pub incarnation: u64,
    /// Stays the same when this replica restarts, so that its routed keys come back to it.
    #[serde(rename = "seat")]
    pub routing_id: u64,
    /// Its [clock](super::pulse::clock), for a caller that has no pulse to read that from.
    #[serde(default)]
    pub clock: i64,
    /// What it hosts. A call names its target by indices into these.
    pub components: Vec<Offer>,
    /// What it can do beyond the [`PROTOCOL`].
    #[serde(default)]
    pub features: Vec<Feature>,
}

/// A component that a node hosts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// Its full name.
    pub name: String,
    /// Its methods.
    pub methods: Vec<MethodOffer>,
}

/// A method that a node serves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MethodOffer {
    /// Its name.
    pub name: String,
    /// Its signature, for messages.
    pub signature: String,
    /// A hash of its argument names and of the shapes of all its types.
    pub fingerprint: u64,
    /// Whether its result is a stream.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub returns_stream: bool,
    /// Whether its arguments choose the replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_routed: bool,
}

/// Whether a component takes calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub enum State {
    /// Its `start` has not returned. It takes no calls.
    Starting,
    /// It takes calls.
    Ready,
    /// Its `health` fails. It takes calls that no healthy replica can.
    Unhealthy,
    /// Its node is stopping, but work in flight there may still call back to it from another
    /// node. It takes calls that no other replica can.
    Finishing,
    /// It takes no new calls.
    Draining,
    /// Another replica holds its lease, or none does. It takes no calls.
    Standby,
}

impl State {
    /// The state whose discriminant is `byte`. One from a later version counts as draining.
    pub fn from_byte(byte: u8) -> Self {
        let known = [
            Self::Starting,
            Self::Ready,
            Self::Unhealthy,
            Self::Finishing,
            Self::Draining,
            Self::Standby,
        ];
        known.get(usize::from(byte)).copied().unwrap_or(Self::Draining)
    }

    /// Whether a remote call is let in.
    pub fn takes_calls(self) -> bool {
        !matches!(self, Self::Starting | Self::Draining | Self::Standby)
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Starting => "starting",
            Self::Ready => "ready",
            Self::Unhealthy => "unhealthy",
            Self::Finishing | Self::Draining => "draining",
            Self::Standby => "standby",
        })
    }
}
