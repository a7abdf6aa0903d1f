//! What the CLI asks of a running node: unary RPCs whose messages are JSON.

use http::uri::PathAndQuery;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::Status;
use weaver_topology::NodeName;

use super::rollout::{Committed, NodeReport, Standing};
use super::telemetry::{Family, LogEntry, Span};
use crate::peer::handshake::{Identity, Offer, State};
use crate::transport::acme::Record;
use crate::transport::dial::Channel;
use crate::transport::grpc::RawCodec;
use crate::transport::lifetime::Lifetime;

/// The largest answer that the CLI accepts.
const MAX_RESPONSE: usize = 256 << 20;

/// A question for a node. Under TLS the operator may ask any, and a viewer those that only look. Nodes ask
/// each other [`CompareRelease`], [`GetConcerns`] and [`ShareCertificate`].
pub trait Request: Serialize + DeserializeOwned {
    /// The path of its RPC.
    const PATH: &'static str;
    /// The answer.
    type Response: Serialize + DeserializeOwned;
}

impl Channel {
    /// Asks the node a question. The caller bounds the time.
    pub async fn ask<R: Request>(&self, request: &R) -> Result<R::Response, Status> {
        let body =
            serde_json::to_vec(request).map_err(|error| Status::internal(error.to_string()))?;
        let request = tonic::Request::new(body.into());
        let path = PathAndQuery::from_static(R::PATH);
        let response = self.ready().await?.unary(request, path, RawCodec).await?.into_inner();
        serde_json::from_slice(&response)
            .map_err(|error| Status::internal(format!("cannot read the node's answer: {error}")))
    }

    pub(crate) async fn ready(&self) -> Result<tonic::client::Grpc<Self>, Status> {
        let mut grpc = self.grpc().max_decoding_message_size(MAX_RESPONSE);
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        Ok(grpc)
    }
}

macro_rules! requests {
    ($($(#[$doc:meta])* $name:ident $fields:tt => $response:ty, at $path:literal;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, Serialize, Deserialize)]
        pub struct $name $fields

        impl Request for $name {
            const PATH: &'static str = concat!("/weaver.v1.Control/", $path);
            type Response = $response;
        }
    )*};
}

requests! {
    /// Asks how the node is.
    GetStatus {} => NodeStatus, at "Status";
    /// Asks what can be called.
    GetMethods {} => Vec<Offer>, at "Methods";
    /// Asks for the routing key of a call, which is not made.
    GetKey {
        /// The component's full name.
        pub component: String,
        /// The method's name.
        pub method: String,
        /// The arguments, as a JSON object.
        pub arguments: String,
    } => Option<u64>, at "Key";
    /// Asks for the present value of every metric.
    GetMetrics {} => Vec<Family>, at "Metrics";
    /// Asks for recent log entries.
    GetLogs {
        /// The `next` of the page before, or 0.
        pub from: u64,
    } => Page<LogEntry>, at "Logs";
    /// Adds to the node's log filter, for a time.
    ChangeLogFilter {
        /// As in `RUST_LOG`.
        pub filter: String,
        /// For how long.
        pub millis: u64,
    } => (), at "LogFilter";
    /// Asks for recent spans.
    GetSpans {
        /// The `next` of the page before, or 0.
        pub from: u64,
    } => Page<Span>, at "Spans";
    /// Has a schedule run one round now, and is answered at its end.
    Fire {
        /// The schedule's name.
        pub schedule: String,
    } => (), at "Fire";
    /// Keeps new rounds of all schedules from beginning.
    PauseRounds {
        /// For how long.
        pub millis: u32,
    } => (), at "PauseRounds";
    /// Asks for a profile.
    GetProfile {
        /// How long to sample the CPU. Without it, the heap is profiled.
        pub cpu_millis: Option<u64>,
    } => Vec<Stack>, at "Profile";
    /// Has each kept HTTP/1 connection end with its next response.
    ShedConnections {
        /// For how long.
        pub millis: u32,
    } => (), at "ShedConnections";
    /// Asks, from node to node, whether all is well.
    GetConcerns {} => Concerns, at "Concerns";
    /// Asks, from node to node, which release the other's host has committed to.
    CompareRelease {
        /// The asker's app.
        pub app: String,
        /// The asker.
        pub from: OutdatedNode,
    } => Option<Committed>, at "Release";
}

/// Sends a replica's record of a certificate to another, and asks for that one's. Only a node that has
/// a listener with the same names may.
#[derive(Serialize, Deserialize)]
pub struct ShareCertificate {
    /// The asker's.
    pub record: Record,
}

impl Request for ShareCertificate {
    const PATH: &'static str = "/weaver.v1.Control/Certificate";
    type Response = SharedCertificate;
}

/// What a replica knows of a certificate.
#[derive(Serialize, Deserialize)]
pub struct SharedCertificate {
    /// The later of its own record and the asker's.
    pub record: Record,
    /// The incarnation of the process on its host that is ordering, or is about to.
    pub orderer: Option<u64>,
}

/// What someone should be told of one replica.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Concerns {
    /// Who it is.
    pub identity: Identity,
    /// Tells this process from every other.
    pub incarnation: u64,
    /// Empty if all is well.
    pub concerns: Vec<Concern>,
}

/// A kind of trouble that is worth waking someone for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "`ALL` describes each")]
pub enum Concern {
    Unready,
    Unreachable,
    CrashLoop,
    CutRound,
    OverdueRound,
    Certificate,
    Disk,
    Lease,
}

impl Concern {
    /// Each with its label in metrics, and the end of a sentence about the node.
    pub const ALL: [(Self, &str, &str); 8] = [
        (Self::Unready, "unready", "is not ready"),
        (Self::Unreachable, "unreachable", "cannot reach a peer"),
        (Self::CrashLoop, "crash_loop", "keeps crashing"),
        (Self::CutRound, "cut_round", "has a round of a schedule that was cut short"),
        (Self::OverdueRound, "overdue_round", "has a round of a schedule that is overdue"),
        (Self::Certificate, "certificate", "has a certificate that is near its end"),
        (Self::Disk, "disk", "has little room left for its state directory"),
        (Self::Lease, "lease", "cannot reach the store of its leases"),
    ];
}

/// Part of a sequence of which a node keeps only the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page<T> {
    /// Oldest first.
    pub items: Vec<T>,
    /// How many of the items asked for are no longer kept.
    pub missed: u64,
    /// Where the next page starts.
    pub next: u64,
}

/// One call stack of a profile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stack {
    /// Function names, outermost first.
    pub frames: Vec<String>,
    /// Nanoseconds of CPU time, or bytes in use.
    pub weight: u64,
}

/// One replica's account of itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Who it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// Tells this process from every other.
    pub incarnation: String,
    /// What it announces for [routing](crate::peer::routing).
    pub routing_id: u64,
    /// The worst state among its components.
    pub state: State,
    /// False while it stands by beside the live release, with its listeners paused.
    pub live: bool,
    /// A hash of its binary.
    pub build: String,
    /// Its machine's name.
    pub hostname: String,
    /// Its process id.
    pub pid: u32,
    /// How long it has run.
    pub uptime_secs: u64,
    /// How often this release of it has started again on its host, after a crash.
    #[serde(default)]
    pub restarts: u32,
    /// Its resident memory.
    #[serde(default)]
    pub memory_bytes: Option<u64>,
    /// What someone should be told.
    #[serde(default)]
    pub concerns: Vec<Concern>,
    /// A file in the state directory that another user has put there, and that it cannot write.
    #[serde(default)]
    pub foreign_file: Option<String>,
    /// What it hosts.
    pub components: Vec<ComponentStatus>,
    /// Where it listens for the outside world.
    pub listeners: Vec<ListenerStatus>,
    /// The peers that it needs and cannot reach.
    pub unreachable: Vec<Unreachable>,
    /// The replicas that it does not call at present, since they are sick.
    pub ejected: Vec<Ejected>,
    /// `None` unless rollouts manage it.
    pub standing: Option<Standing>,
    /// The nodes of replaced releases that it has just heard from.
    #[serde(rename = "strays")]
    pub outdated: Vec<OutdatedNode>,
    /// When its certificate is valid.
    #[serde(flatten)]
    pub certificate: Option<Lifetime>,
    /// The schedules of its components.
    pub schedules: Vec<ScheduleStatus>,
    /// Why some of the app's log entries are not kept, and the remedy.
    pub missing_logs: Option<String>,
    /// What a rollout judges it by.
    #[serde(default)]
    pub report: NodeReport,
}

/// A schedule. Its times are in seconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleStatus {
    /// `Component.parameter`.
    pub name: String,
    /// Its expression.
    pub cron: String,
    /// When the last round was due.
    pub last: Option<u64>,
    /// When the next is.
    pub next: Option<u64>,
    /// When the round that is under way was due.
    #[serde(default)]
    pub under_way: Option<u64>,
    /// Whether that round has lasted for an hour, and past the next due time.
    #[serde(default)]
    pub is_overdue: bool,
    /// When the round was due that was cut short, if none has finished since.
    #[serde(default)]
    pub cut: Option<u64>,
}

/// A replica that a node has taken out of use.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ejected {
    /// The component's full name.
    pub component: String,
    /// The replica's node.
    pub node: NodeName,
    /// Where that is reached.
    pub address: std::net::SocketAddr,
    /// Why, in words.
    pub reason: String,
}

/// A node whose host may have missed a rollout.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutdatedNode {
    /// Its name.
    pub node: NodeName,
    /// Its machine's name.
    pub hostname: String,
    /// What its host has committed to.
    #[serde(flatten)]
    pub committed: Committed,
}

/// A hosted component.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ComponentStatus {
    /// Its full name.
    pub name: String,
    /// Whether it takes calls.
    pub state: State,
    /// The error of its `health`, if that fails.
    pub error: Option<String>,
    /// The full names of the components that it calls.
    pub calls: Vec<String>,
    /// `None` if it has no `run`, or has not started.
    #[serde(default)]
    pub run: Option<RunStatus>,
    /// `None` unless it fails over.
    #[serde(default)]
    pub lease: Option<LeaseStatus>,
}

/// What one replica knows of a singleton's lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseStatus {
    /// `None` unless this replica holds it.
    pub term: Option<u64>,
    /// Why the last look at it has failed.
    pub error: Option<String>,
}

/// How far a component's `run` has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum RunStatus {
    /// It waits for the node's start, or as a singleton for its turn.
    Waiting {
        /// For how long, unless a rollout is under way.
        secs: u64,
    },
    /// It begins if this replica gets the lease.
    Standby,
    /// It has begun.
    Running,
    /// It has returned.
    Ended,
}

/// A bound listener.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListenerStatus {
    /// Its name.
    pub name: String,
    /// Its actual address.
    pub address: std::net::SocketAddr,
    /// Why it cannot accept, if it cannot.
    #[serde(default)]
    pub error: Option<String>,
    /// The names of its certificate, if it serves TLS.
    #[serde(default)]
    pub names: Vec<String>,
    /// Why the last attempt to get a certificate by ACME has failed, unless one has succeeded since.
    #[serde(default)]
    pub acme_error: Option<String>,
    /// When its certificate is valid, if it has one.
    #[serde(flatten)]
    pub certificate: Option<Lifetime>,
}

/// A peer that cannot be reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unreachable {
    /// The peer's name.
    pub node: NodeName,
    /// Its dial address.
    pub address: String,
    /// Why not.
    pub reason: String,
}
