//! Finds the running replicas of a topology, and asks them things.

pub(crate) mod advice;
mod follow;
mod over_ssh;
mod pods;
mod probe;
pub(crate) mod traffic;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use weavelet_wire::operator::control::{NodeStatus, Request};
use weavelet_wire::root_cause;
use weavelet_wire::transport::dial::Channel;
use weavelet_wire::transport::lifetime::Lifetime;
use weavelet_wire::transport::resolve::Resolver;
use weavelet_wire::transport::tls::{OPERATOR, Tls, VIEWER};
use weaver_topology::{DeploymentId, NodeName, Slot, TlsDir, Topology};

use crate::app;
use crate::base::error::mistake;
use crate::kubectl::{Kubectl, Tunnels};

pub(crate) use follow::Follower;

/// How to reach a deployment, beyond what its topology says.
#[derive(Clone, Default, clap::Args)]
pub(crate) struct Access {
    /// Look at this slot [default: the one that is live]
    #[arg(long, value_name = "a|b")]
    slot: Option<Slot>,
    /// Expect this id, and not the topology's
    #[arg(long)]
    id: Option<DeploymentId>,
    /// Where the operator's certificate is [default: `tls.dir`, or `pki` beside the topology]
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<std::path::PathBuf>,
    #[command(flatten)]
    detour: Detour,
}

/// The ways to a node that do not lead straight to its port.
#[derive(Clone, Default, clap::Args)]
pub(crate) struct Detour {
    /// Go through ssh at once, without trying the nodes' ports
    #[arg(long, conflicts_with = "kube")]
    ssh: bool,
    /// Find the nodes on Kubernetes, through kubectl; name the app if several fit the topology
    #[arg(long, value_name = "APP", require_equals = true)]
    kube: Option<Option<String>>,
}

impl Access {
    pub(crate) fn of(overrides: &weaver_topology::launch::Overrides, detour: Detour) -> Self {
        Self {
            slot: overrides.slot,
            id: overrides.id.clone(),
            tls_dir: overrides.tls_dir.clone(),
            detour,
        }
    }
}

pub(crate) struct Fleet {
    pub(crate) topology: Topology,
    slot: Option<Slot>,
    tls: Option<Tls>,
    resolver: Resolver,
    /// Set on Kubernetes, perhaps with the name of the app.
    tunnels: Option<Tunnels>,
    app: Option<String>,
    over_ssh: crate::ssh::Tunnels,
    /// Whether the operator has asked for ssh alone.
    is_only_tunnelled: bool,
    /// Whether the last look went through ssh.
    is_tunnelled: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Direct,
    Ssh,
}

impl Route {
    fn other(self) -> Self {
        if self == Self::Direct { Self::Ssh } else { Self::Direct }
    }
}

/// A process of a node, or the place where one should be.
#[derive(Clone)]
pub(crate) struct NodeInstance {
    pub(crate) node: NodeName,
    pub(crate) address: String,
    pub(crate) slot: Slot,
    /// Or why it is down.
    pub(crate) contact: Result<Contact, String>,
}

#[derive(Clone)]
pub(crate) struct Contact {
    pub(crate) address: std::net::SocketAddr,
    /// Above 0 for a standby.
    pub(crate) priority: u16,
    pub(crate) channel: Channel,
    pub(crate) status: NodeStatus,
}

impl Fleet {
    pub(crate) fn new(path: &Path, access: &Access) -> Result<Self> {
        let mut topology = app::topology(path)?;
        if let Some(dir) = &access.tls_dir {
            topology.set_tls_dir(TlsDir(dir.clone()));
        }
        topology.id = access.id.clone().unwrap_or(topology.id);
        // A deployment that has shared the files in `pki` gets its own only with its next deploy.
        if let Some(pki) = &topology.pki
            && !topology.tls_dir.authority().cert.exists()
            && pki.top.operator().cert.exists()
        {
            topology.tls_dir.value = pki.top.clone();
        }
        let dir = &topology.tls_dir;
        let can_only_look = !dir.operator().key.exists() && dir.viewer().key.exists();
        let (files, holder) =
            if can_only_look { (dir.viewer(), VIEWER) } else { (dir.operator(), OPERATOR) };
        // Ansible and ssh turn TLS on even for a topology that keeps to loopback.
        let tls = match Tls::load(files, holder) {
            Err(invalid) if topology.tls().is_some() => {
                return Err(mistake(
                    invalid.cause,
                    "this needs the operator's certificate: run `weaver certs`, or pass --tls-dir",
                ));
            }
            tls => tls.ok(),
        };
        tls.iter().filter_map(Tls::flaw).for_each(|flaw| note!("warning: {flaw}"));
        let kube = &access.detour.kube;
        let kubectl = Kubectl { namespace: topology.kube.namespace.clone() };
        Ok(Self {
            resolver: Resolver::new(topology.dns.clone()),
            tunnels: kube.is_some().then(|| Tunnels::new(kubectl)),
            app: kube.clone().flatten(),
            over_ssh: over_ssh::tunnels(&topology),
            is_only_tunnelled: access.detour.ssh,
            is_tunnelled: access.detour.ssh.into(),
            slot: access.slot,
            tls,
            topology,
        })
    }

    pub(crate) fn has_certificate(&self) -> bool {
        self.tls.is_some()
    }

    /// Keeps the tunnels open for the program that this process is about to become.
    pub(crate) async fn keep_tunnels_across_exec(&self) -> std::io::Result<()> {
        match &self.tunnels {
            Some(tunnels) => tunnels.keep_across_exec().await,
            None => self.over_ssh.keep_across_exec().await,
        }
    }

    /// Whether its replicas can be reached only for as long as it lives.
    pub(crate) fn has_tunnels(&self) -> bool {
        self.tunnels.is_some() || self.route() == Route::Ssh
    }

    fn route(&self) -> Route {
        if self.is_tunnelled.load(Relaxed) { Route::Ssh } else { Route::Direct }
    }

    /// Every replica of the live slot, in the topology's order.
    pub(crate) async fn replicas(&self) -> Vec<NodeInstance> {
        match &self.tunnels {
            Some(tunnels) => self.probe_pods(tunnels).await,
            None if self.is_only_tunnelled => self.in_live_slot(Route::Ssh).await,
            None => self.by_any_route().await,
        }
    }

    async fn in_live_slot(&self, route: Route) -> Vec<NodeInstance> {
        let mut first = self.probe_slot(self.slot.unwrap_or(Slot::A), route).await;
        let score = |replicas: &[NodeInstance]| {
            let up = replicas.iter().filter_map(|replica| replica.contact.as_ref().ok());
            (up.clone().filter(|contact| contact.status.live).count(), up.count())
        };
        if self.slot.is_some() || score(&first).0 == first.len() {
            return first;
        }
        let second = self.probe_slot(Slot::B, route).await;
        if score(&second) > score(&first) {
            return second;
        }
        if score(&first).0 > 0 {
            return first;
        }
        // A closed port in the one slot must not hide a refused certificate in the other.
        for (own, other) in
            first.iter_mut().zip(&second).filter(|(instance, other)| instance.node == other.node)
        {
            if let (Err(cause), Err(other)) = (&mut own.contact, &other.contact)
                && cause != other
            {
                *cause += &format!("; in slot b: {other}");
            }
        }
        first
    }

    /// What runs in the other slot than `live`, where rollouts are at work.
    pub(crate) async fn other_slot(&self, live: &[NodeInstance]) -> Vec<NodeInstance> {
        let is_rolled_out = |replica: &&NodeInstance| {
            replica.status().is_some_and(|status| status.standing.is_some())
        };
        let Some(replica) = live.iter().find(is_rolled_out).filter(|_| self.slot.is_none()) else {
            return Vec::new();
        };
        let mut others = self.probe_slot(replica.slot.other(), self.route()).await;
        others.retain(|other| other.contact.is_ok());
        others
    }

    /// When the operator's certificate is valid.
    pub(crate) fn certificate(&self) -> Option<Lifetime> {
        self.tls.as_ref()?.lifetime()
    }
}

impl NodeInstance {
    /// `None` if it is down.
    pub(crate) fn status(&self) -> Option<&NodeStatus> {
        self.contact.as_ref().ok().map(|contact| &contact.status)
    }

    /// Its node's name, and its address too if the node has several replicas among `all`.
    pub(crate) fn label(&self, all: &[Self]) -> String {
        match all.iter().filter(|other| other.node == self.node).count() {
            1 => self.node.to_string(),
            _ => format!("{}@{}", self.node, self.address),
        }
    }

    pub(crate) async fn ask<R: Request>(
        &self,
        request: &R,
        timeout: Duration,
    ) -> Result<R::Response, String> {
        let answer = tokio::time::timeout(
            timeout,
            self.contact.as_ref().map_err(Clone::clone)?.channel.ask(request),
        )
        .await;
        answer
            .map_err(|_| format!("no answer in {timeout:?}"))?
            .map_err(|status| root_cause(&status))
    }

    pub(crate) fn warn(&self, cause: &str) {
        note!("warning: node `{}` at {}: {cause}", self.node, self.address);
    }
}

/// How long a node may take to answer a plain question.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// Asks all replicas at once. Those that do not answer are named; it fails only if none does.
pub(crate) async fn ask_all<'a, R: Request>(
    replicas: &'a [NodeInstance],
    request: &R,
    timeout: Duration,
) -> Result<Vec<(&'a NodeInstance, R::Response)>> {
    let answers = join_all(replicas.iter().map(|replica| replica.ask(request, timeout))).await;
    let answers = replicas.iter().zip(answers);
    let answers: Vec<_> = answers
        .filter_map(|(replica, answer)| {
            Some((replica, answer.map_err(|cause| replica.warn(&cause)).ok()?))
        })
        .collect();
    if answers.is_empty() {
        bail!("no node could answer");
    }
    Ok(answers)
}
