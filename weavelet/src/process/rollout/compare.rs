//! Asks the other nodes whether this host has missed a rollout, as it has if it was away.

use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::operator::control::{CompareRelease, OutdatedNode};
use weavelet_wire::operator::rollout::Standing;
use weavelet_wire::transport::tls::Tls;

use crate::node::Node;
use crate::process::ask::Asker;

pub(super) async fn keep_asking(node: Arc<Node>, tls: Option<Arc<Tls>>) {
    let plan = &node.graph.plan;
    let asker = Asker::new(&node, tls);
    let has_singleton =
        plan.components.iter().any(|&id| node.graph.assembly.manifest.components[id].singleton);
    let serves = |id: &usize| {
        plan.components.contains(id) && node.graph.assembly.parts[*id].listeners().next().is_some()
    };
    let (fronts, others): (Vec<_>, Vec<_>) =
        plan.peers.iter().partition(|peer| peer.components.iter().any(serves));
    loop {
        let committed = node.release.wait(|release| release.committed().cloned()).await;
        let from =
            OutdatedNode { node: plan.node.clone(), hostname: crate::base::hostname(), committed };
        let question = CompareRelease { app: plan.app.clone(), from };
        let ask = async |peers| {
            Vec::from_iter(asker.ask(peers, &question).await.answers.into_iter().flatten())
        };
        let (of_fronts, of_others) = tokio::join!(ask(&fronts), ask(&others));
        let is_replaced = node.release.change(|release| {
            release.has_successor = of_fronts.iter().any(|other| release.is_replaced_by(other));
            release.hear(of_fronts.into_iter().chain(of_others));
            release.standing(plan) == Some(Standing::Replaced)
        });
        // A node that was replaced goes on asking, since that is how `weaver status` learns of it.
        let pause = if is_replaced {
            1
        } else if has_singleton || !fronts.is_empty() {
            3
        } else {
            30
        };
        tokio::time::sleep(Duration::from_secs(pause)).await;
    }
}
