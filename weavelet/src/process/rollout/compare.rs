//! Asks the other nodes whether this host has missed a rollout, as it has if it was away.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use weavelet_wire::operator::control::{CompareRelease, OutdatedNode};
use weavelet_wire::operator::rollout::{Committed, Standing};
use weavelet_wire::transport::dial::Channel;
use weavelet_wire::transport::resolve::Resolver;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::{DialAddress, NodeName};

use crate::node::Node;

const TIMEOUT: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 32;

pub(super) async fn keep_asking(node: Arc<Node>, tls: Option<Arc<Tls>>) {
    let plan = &node.graph.plan;
    let resolver = Resolver::new(node.graph.plan.dns.clone());
    let has_singleton =
        plan.components.iter().any(|&id| node.graph.assembly.manifest.components[id].singleton);
    loop {
        let committed = node.release.wait(|release| release.committed().cloned()).await;
        let from =
            OutdatedNode { node: plan.node.clone(), hostname: crate::base::hostname(), committed };
        let question = CompareRelease { app: plan.app.clone(), from };
        let mut asking = Vec::new();
        for peer in &plan.peers {
            // A later release may be in either slot.
            for (address, shift) in peer.dial.iter().flat_map(|a| [(a, 0), (a, plan.slot_offset)]) {
                asking.push(ask_all(
                    &resolver,
                    &peer.name,
                    address,
                    shift,
                    tls.as_deref(),
                    &question,
                ));
            }
        }
        let answers: Vec<Committed> = stream::iter(asking).buffer_unordered(AT_ONCE).concat().await;
        let is_replaced = node.release.change(|release| {
            release.hear(answers.into_iter());
            release.standing(plan) == Some(Standing::Replaced)
        });
        // A node that was replaced goes on asking, since that is how `weaver status` learns of it.
        let pause = if is_replaced {
            1
        } else if has_singleton {
            3
        } else {
            30
        };
        tokio::time::sleep(Duration::from_secs(pause)).await;
    }
}

/// The answers of the replicas behind one dial address.
async fn ask_all(
    resolver: &Resolver,
    peer: &NodeName,
    address: &DialAddress,
    shift: u16,
    tls: Option<&Tls>,
    question: &CompareRelease,
) -> Vec<Committed> {
    let ask = |address: SocketAddr| {
        tokio::time::timeout(TIMEOUT, async move {
            Channel::connect(address, peer, tls).await.ok()?.ask(question).await.ok()?
        })
    };
    let Ok(Ok(found)) = tokio::time::timeout(TIMEOUT, resolver.resolve(address, shift)).await
    else {
        return Vec::new();
    };
    let answers = futures_util::future::join_all(found.addresses.into_keys().map(ask)).await;
    answers.into_iter().flatten().flatten().collect()
}
