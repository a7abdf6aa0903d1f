//! Reaches the replicas through their hosts, where their ports are closed to the operator.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use weavelet_wire::transport::resolve::Resolution;
use weaver_topology::{DialAddress, Host, Node, Slot, SshHost, Topology};

use super::{Fleet, NodeInstance, Route};
use crate::ssh::Tunnels;

/// Ports that have not answered by then may be closed, so ssh is tried meanwhile.
const HEAD_START: Duration = Duration::from_secs(1);

/// Where a node's own host reaches it.
fn target(topology: &Topology, node: &Node, slot: Slot) -> DialAddress {
    let host = node.address.specific_host().cloned().unwrap_or_else(Host::localhost);
    DialAddress::Host(host, node.address.port.saturating_add(topology.port_shift(slot)))
}

pub(super) fn tunnels(topology: &Topology) -> Tunnels {
    Tunnels::new(topology.logins().into_iter().map(|login| {
        let is_there = |node: &&Node| node.hosts.iter().any(|other| other.host == login.host);
        let nodes = topology.nodes.iter().filter(is_there);
        (
            login.clone(),
            nodes.flat_map(|node| Slot::ALL.map(|slot| target(topology, node, slot))).collect(),
        )
    }))
}

fn count_up(replicas: &[NodeInstance]) -> usize {
    replicas.iter().filter(|replica| replica.contact.is_ok()).count()
}

impl Fleet {
    /// The replicas by whichever route reaches more of them. That one is tried first the next time.
    pub(super) async fn by_any_route(&self) -> Vec<NodeInstance> {
        let first = self.route();
        let preferred = self.in_live_slot(first).boxed().shared();
        let early = tokio::time::timeout(HEAD_START, preferred.clone()).await.ok();
        let is_whole = |replicas: &Vec<NodeInstance>| count_up(replicas) == replicas.len();
        if early.as_ref().is_some_and(is_whole) || !self.may_use_ssh().await {
            return preferred.await;
        }
        let second = self.in_live_slot(first.other()).boxed().shared();
        let (replicas, route) = tokio::select! {
            biased;
            Some(whole) = preferred.clone().map(|replicas| Some(replicas).filter(is_whole)) => (whole, first),
            Some(whole) = second.clone().map(|replicas| Some(replicas).filter(is_whole)) => (whole, first.other()),
            else => match join(preferred, second).await {
                (one, other) if count_up(&other) > count_up(&one) => (other, first.other()),
                (one, _) => (one, first),
            },
        };
        self.is_tunnelled.store(route == Route::Ssh, Relaxed);
        replicas
    }

    /// Whether there is a host beyond this machine, and this is no unit, which has no login.
    async fn may_use_ssh(&self) -> bool {
        let is_beyond = async |login: &SshHost| {
            let found = self.resolver.host(&login.host, 0).await;
            !found
                .is_ok_and(|found| found.addresses.keys().all(|address| address.ip().is_loopback()))
        };
        std::env::var_os("CREDENTIALS_DIRECTORY").is_none()
            && join_all(self.topology.logins().into_iter().map(is_beyond)).await.contains(&true)
    }

    pub(super) async fn probe_over_ssh(&self, node: &Node, slot: Slot) -> Vec<NodeInstance> {
        let target = target(&self.topology, node, slot);
        let port = node.address.port.saturating_add(self.topology.port_shift(slot));
        let replica = |address, contact| NodeInstance {
            node: node.name.value.clone(),
            address,
            slot,
            contact,
        };
        let probe = async |login: &SshHost| {
            let reached = match self.over_ssh.to(login, &target).await {
                Ok(address) => self.contact(&node.name, address, 0).await,
                Err(error) => return Err(format!("ssh to {login} has failed: {error:#}")),
            };
            match (reached, self.over_ssh.refusal(login).await) {
                (Err(cause), Some(refusal)) => Err(format!("through ssh: {cause} ({refusal})")),
                (reached, _) => reached.map_err(|cause| format!("through ssh: {cause}")),
            }
        };
        let mut logins = self.topology.logins();
        logins.retain(|login| node.hosts.iter().any(|other| other.host == login.host));
        let probes = logins.iter().map(async |login| {
            replica(DialAddress::Host(login.host.clone(), port).to_string(), probe(login).await)
        });
        let (mut replicas, expected) = join(join_all(probes), self.expected_replicas(node)).await;
        // A name that stands for several machines takes ssh to only one of them.
        let unknown = "ssh cannot tell which machine this is; list each in the node's `hosts`";
        replicas.resize(
            replicas.len().max(expected),
            replica("unknown".to_owned(), Err(unknown.to_owned())),
        );
        replicas
    }

    /// As far as this machine's DNS knows them, and tells them quickly.
    async fn expected_replicas(&self, node: &Node) -> usize {
        let found = join_all(node.dial.iter().map(|dial| self.resolver.resolve(dial, 0)));
        let found = tokio::time::timeout(HEAD_START / 2, found).await.unwrap_or_default();
        Resolution::replicas(
            found.into_iter().flatten().flat_map(|found| found.addresses.into_keys()),
        )
    }
}
