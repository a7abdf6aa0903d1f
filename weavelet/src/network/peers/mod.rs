//! Connections to the nodes that host what this node calls.
//!
//! A [`Discovery`] follows one dial address, and keeps a [`Link`] to each replica behind it. Each
//! link joins the [`Pool`] of every component that it offers, and a call goes to one of a pool's
//! replicas.

mod backoff;
mod connect;
mod discovery;
mod link;
mod outliers;
mod pool;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio_util::sync::{CancellationToken, DropGuard};
use weavelet_wire::operator::control::{Ejected, Unreachable};
use weavelet_wire::peer::handshake::Identity;
use weavelet_wire::transport::resolve::Resolver;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{ComponentId, Limits, Plan};

use crate::app::Assembly;
use crate::base::watched::Watched;
use crate::call::Transport;
use crate::node::{self, Network};
use discovery::Discovery;
use link::Link;
use pool::Pool;

/// Keeps connecting until it is dropped.
pub(crate) struct Peers {
    pools: BTreeMap<ComponentId, Arc<Pool>>,
    discoveries: Vec<Arc<Discovery>>,
    peer_timeout: Duration,
    _stop: DropGuard,
}

/// What all of a node's connections share.
struct Dialler {
    identity: Identity,
    /// The full names of the app's components.
    components: Vec<String>,
    tls: Option<Arc<Tls>>,
    resolver: Resolver,
    limits: Limits,
    port_shift: u16,
    /// The incarnations that are connected, so that a replica with two addresses counts once. This
    /// node's own is among them, unless it calls a singleton of its own that fails over.
    linked: Watched<HashSet<u64>>,
}

impl Peers {
    /// Begins to connect to the nodes that host any of `wanted`, other than the node with
    /// the incarnation `own`.
    pub(crate) fn connect(
        plan: &Plan,
        assembly: &Assembly,
        own: Option<u64>,
        wanted: impl IntoIterator<Item = ComponentId>,
        tls: Option<Arc<Tls>>,
    ) -> Self {
        let wanted = Vec::from_iter(wanted);
        let calls_itself = wanted.iter().any(|&id| assembly.is_leased(id, plan));
        let dialler = Arc::new(Dialler {
            identity: node::identity(plan),
            components: assembly.manifest.components.iter().map(|c| c.name.clone()).collect(),
            tls,
            resolver: Resolver::new(plan.dns.clone()),
            limits: plan.limits,
            port_shift: plan.port_shift,
            linked: Watched::new(own.filter(|_| !calls_itself).into_iter().collect()),
        });
        let mut pools = BTreeMap::new();
        for id in wanted
            .into_iter()
            .filter(|id| plan.peers.iter().any(|peer| peer.components.contains(id)))
        {
            let name = &dialler.components[id];
            let methods = assembly.parts[id].methods();
            pools.entry(id).or_insert_with(|| {
                Arc::new(Pool::new(
                    name.clone(),
                    methods,
                    plan.components.contains(&id),
                    own.filter(|_| !assembly.is_leased(id, plan)),
                    plan.limits,
                ))
            });
        }

        let mut discoveries = Vec::new();
        let stop = CancellationToken::new();
        for peer in &plan.peers {
            let served: Vec<Arc<Pool>> =
                peer.components.iter().filter_map(|id| pools.get(id).cloned()).collect();
            for address in peer.dial.iter().filter(|_| !served.is_empty()) {
                let node = peer.name.clone();
                let dialler = Arc::clone(&dialler);
                let discovery = Discovery::new(node, address.clone(), served.clone(), dialler);
                let following = Arc::clone(&discovery).follow(peer.balancer.clone());
                tokio::spawn(stop.clone().run_until_cancelled_owned(following.boxed()));
                discoveries.push(discovery);
            }
        }
        Self {
            pools,
            discoveries,
            peer_timeout: plan.limits.peer_timeout,
            _stop: stop.drop_guard(),
        }
    }
}

impl Network for Peers {
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>> {
        Some(Arc::clone(self.pools.get(&component)?) as _)
    }

    fn standby(&self, component: ComponentId) -> Option<Arc<dyn Transport>> {
        Some(Arc::clone(self.pools.get(&component).filter(|pool| pool.is_standby)?) as _)
    }

    fn settled(&self) -> BoxFuture<'_, ()> {
        let all = async {
            for pool in self.pools.values() {
                pool.settled().await;
            }
        };
        Box::pin(tokio::time::timeout(self.peer_timeout, all).map(drop))
    }

    fn ejected(&self) -> Vec<Ejected> {
        self.pools.values().flat_map(|pool| pool.ejected()).collect()
    }

    fn lacking(&self) -> Vec<ComponentId> {
        self.pools
            .iter()
            .filter(|(_, pool)| !pool.is_standby && pool.is_empty())
            .map(|(&id, _)| id)
            .collect()
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        self.discoveries
            .iter()
            .filter(|discovery| discovery.is_needed())
            .filter_map(|discovery| discovery.unreachable())
            .collect()
    }
}
