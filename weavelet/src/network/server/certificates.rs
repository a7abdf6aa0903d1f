//! Shares a listener's certificate with its other replicas.

use std::sync::Arc;

use tonic::Status;
use weavelet_wire::operator::control::{ShareCertificate, SharedCertificate};
use weaver_topology::PeerPlan;

use super::Client;
use crate::node::Node;

/// A record holds an answer for each of a hundred names at most.
pub(super) const MAX_REQUEST: usize = 512 << 10;

pub(super) async fn share(
    node: &Node,
    client: &Client,
    ShareCertificate { record }: ShareCertificate,
) -> Result<SharedCertificate, Status> {
    let is_asker = |peer: &&PeerPlan| {
        client.credentials.as_ref().is_none_or(|shown| shown.is(peer.name.as_str()))
    };
    let store = node
        .listeners()
        .values()
        .filter_map(|acceptor| acceptor.entrance.certificate.as_ref()?.store())
        .find(|store| store.is_for(&record))
        .filter(|store| node.graph.plan.sharing(store.domains()).iter().any(is_asker))
        .map(Arc::clone)
        .ok_or_else(|| {
            Status::permission_denied("this node shares no such certificate with you")
        })?;
    let merged = tokio::task::spawn_blocking(move || {
        // If the file cannot be written, this node's own next exchange says so.
        let _ = store.merge(&record);
        // A process that gives up its turn has written its record before, so the turn is read first.
        let orderer = store.orderer();
        store.refresh();
        SharedCertificate { record: store.record(), orderer }
    });
    merged.await.map_err(|error| Status::internal(error.to_string()))
}
