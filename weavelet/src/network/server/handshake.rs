//! The callee's side of the handshake: who may talk, and what they may call.

use std::sync::Arc;

use weavelet_wire::peer::handshake::{Feature, Hello, Welcome};
use weavelet_wire::transport::tls::{Credentials, OPERATOR};

use crate::call::Callee;
use crate::node::{self, EXTERNAL, HostedPart, Node};

/// What a peer that was let in may do.
pub(super) struct PeerAccess {
    /// For each component of its `Hello`, the name that it has here.
    pub(super) callers: Vec<&'static str>,
    /// The name of any other caller.
    pub(super) unknown_caller: &'static str,
    /// For each component of our `Welcome`, what serves it or why the peer may not call it.
    pub(super) components: Vec<Result<Arc<Callee>, String>>,
}

/// Fails with the reason to give, both to the peer and to the log.
pub(super) fn greet(
    node: &Node,
    hello: &Hello,
    shown: Option<&Credentials>,
) -> Result<(PeerAccess, Welcome), String> {
    let own = node::identity(&node.graph.plan);
    let peer = &hello.from.node;
    if let Some(shown) = shown.filter(|shown| !shown.is(peer.as_str())) {
        return Err(format!(
            "the peer claims to be node `{peer}`, but its certificate is for {shown}"
        ));
    }
    if let Some(conflict) = own.conflict(&hello.from) {
        return Err(conflict);
    }
    Feature::require(Feature::REQUIRED, &hello.features, peer)?;
    if hello.to != own.node {
        return Err(format!(
            "node `{peer}` dialled node `{}`, but reached node `{}`",
            hello.to, own.node
        ));
    }

    // Without TLS a name proves nothing, so there is nothing to enforce. A task may call anything.
    let shown = shown.filter(|_| peer.as_str() != OPERATOR);
    let hosted = node
        .graph
        .plan
        .peers
        .iter()
        .find(|known| known.name == *peer)
        .map_or(&[][..], |known| &known.components);
    let known = &node.graph.assembly.manifest.components;
    let component = |part: &Arc<HostedPart>| {
        if shown.is_some() && !node.graph.assembly.callees(hosted).any(|callee| callee == part.id) {
            return Err(format!("no component of node `{peer}` depends on `{}`", part.label()));
        }
        Ok(Arc::clone(&part.callee))
    };
    // Under TLS, no node may pass for the operator.
    let unknown_caller = if shown.is_some() { "unknown" } else { EXTERNAL };
    let caller = |name: &String| {
        let id = known.iter().position(|component| component.name == *name);
        id.filter(|id| shown.is_none() || hosted.contains(id))
            .map_or(unknown_caller, |id| node.graph.label(id))
    };
    let access = PeerAccess {
        callers: hello.components.iter().take(u16::MAX.into()).map(caller).collect(),
        unknown_caller,
        components: node.graph.components().map(component).collect(),
    };

    Ok((
        access,
        Welcome {
            from: own,
            incarnation: node.incarnation.id,
            routing_id: node.graph.routing_id(),
            clock: weavelet_wire::peer::pulse::clock(),
            components: node.graph.offers(),
            features: Feature::ALL.to_vec(),
        },
    ))
}
