//! One dial address: resolves it, and keeps trying each address that it stands for.

mod endpoint;
mod sampler;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::control::Unreachable;
use weaver_topology::{DialAddress, NodeName};

use super::connect::ConnectError;
use super::{Dialler, Pool, backoff};
use crate::base::watched::Watched;
use crate::telemetry::metrics::{Gauge, Labels};
use sampler::Sampler;
use view::{AddressState, View};

/// Names are asked for no more often than this, whatever their TTL and however much fails…
const MIN_TTL: Duration = Duration::from_millis(500);
/// …and no less often than this.
const MAX_TTL: Duration = Duration::from_secs(300);

#[derive(Labels)]
struct Peer {
    peer: String,
    address: String,
}

static REPLICAS: Gauge<Peer> = Gauge::new(
    "serviceweaver_peer_replicas_up",
    "The replicas behind a dial address that are connected.",
);

pub(super) struct Discovery {
    node: NodeName,
    address: DialAddress,
    /// The pools of the components that this node calls there.
    pools: Vec<Arc<Pool>>,
    dialler: Arc<Dialler>,
    view: Watched<View>,
    /// Told of each failure, which may mean that the name now stands for something else.
    failed: Notify,
}

impl Discovery {
    pub(super) fn new(
        node: NodeName,
        address: DialAddress,
        pools: Vec<Arc<Pool>>,
        dialler: Arc<Dialler>,
    ) -> Arc<Self> {
        let (view, failed) = Default::default();
        let discovery = Arc::new(Self { node, address, pools, dialler, view, failed });
        discovery.pools.iter().for_each(|pool| pool.expect(Arc::downgrade(&discovery)));
        discovery
    }

    /// Whether the node lacks something without it.
    pub(super) fn is_needed(&self) -> bool {
        self.pools.iter().any(|pool| !pool.is_standby)
    }

    pub(super) fn unreachable(&self) -> Option<Unreachable> {
        let reason = self.view.read(View::error)?.reason().to_owned();
        Some(Unreachable { node: self.node.clone(), address: self.address.to_string(), reason })
    }

    /// Runs until it is dropped, which closes its connections.
    pub(super) async fn follow(self: Arc<Self>, balancer: Option<DialAddress>) {
        let mut sampler = balancer.map(|balancer| Sampler::new(self.address.clone(), balancer));
        let mut endpoints = JoinSet::new();
        let mut retire = BTreeMap::new();
        let mut pauses = backoff::pauses();
        loop {
            let Dialler { resolver, port_shift, .. } = &*self.dialler;
            let answer = match &mut sampler {
                Some(sampler) => sampler.next(resolver).await,
                None => resolver.resolve(&self.address, *port_shift).await,
            };
            let (added, removed) = self.update(|view| view.resolved(&answer));
            if let Ok(answer) = &answer {
                self.pools.iter().for_each(|pool| pool.prefer(&answer.addresses));
            }
            removed
                .iter()
                .filter_map(|address| retire.remove(address))
                .for_each(|t: CancellationToken| t.cancel());
            for address in added {
                let retired = retire.entry(address).or_default().clone();
                endpoints.spawn(Arc::clone(&self).keep_linked(address, retired).boxed());
            }
            while endpoints.try_join_next().is_some() {}

            match answer.map(|answer| answer.ttl) {
                Ok(None) => std::future::pending().await,
                Ok(Some(ttl)) => {
                    pauses = backoff::pauses();
                    tokio::time::sleep(MIN_TTL).await;
                    let _ = tokio::time::timeout(
                        ttl.min(MAX_TTL).saturating_sub(MIN_TTL),
                        self.failed.notified(),
                    )
                    .await;
                }
                Err(_) => tokio::time::sleep(pauses.next().unwrap_or_default()).await,
            }
        }
    }

    /// Changes the view, and tells the log and the pools what is new.
    fn update<R>(&self, change: impl FnOnce(&mut View) -> R) -> R {
        let replicas_up =
            REPLICAS.with(&Peer { peer: self.node.to_string(), address: self.address.to_string() });
        let (result, settled, news) = self.view.change(|view| {
            let result = change(view);
            replicas_up.set(view.replicas_up() as f64);
            (result, view.has_just_settled(), view.news())
        });
        if settled {
            self.pools.iter().for_each(|pool| pool.settle());
        }
        let node = &self.node;
        let address = &self.address;
        // It finds itself at its own node's address, which is no news.
        let is_self = |up| *node == self.dialler.identity.node && up <= 1;
        // A task's output is a command's, and has no room for good news.
        let is_task =
            self.dialler.identity.node.as_str() == weavelet_wire::transport::tls::OPERATOR;
        let news = news.filter(|news| !(is_self(news.up) || is_task && news.error.is_none()));
        match news.as_ref().map(|news| (news.up, news.error.as_ref().map(ConnectError::reason))) {
            Some((1, None)) => tracing::info!("connected to node `{node}` at {address}"),
            Some((up, None)) => {
                tracing::info!("connected to {up} replicas of node `{node}` at {address}")
            }
            Some((_, Some(reason))) if !self.is_needed() => {
                tracing::info!("a replica on node `{node}` at {address} is away: {reason}")
            }
            Some((0, Some(reason))) => {
                tracing::warn!("cannot reach node `{node}` at {address}: {reason}")
            }
            Some((up, Some(reason))) => {
                tracing::warn!(
                    "cannot reach all of node `{node}` at {address}, only {up}: {reason}"
                );
            }
            None => {}
        }
        result
    }

    fn set_state(&self, address: std::net::SocketAddr, state: AddressState) {
        if matches!(state, AddressState::Down(_)) {
            self.failed.notify_one();
        }
        self.update(|view| view.set(address, state));
    }
}
