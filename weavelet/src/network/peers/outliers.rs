//! What the operator is told of the replicas that the policy ejects.

use weavelet_wire::operator::control::Ejected;
use weaver_topology::short_name;

use super::Link;
use crate::telemetry::metrics::{Counter, Gauge, Labels};

#[derive(Labels)]
struct Component {
    component: String,
}

#[derive(Labels)]
struct PeerLabels {
    component: String,
    peer: String,
}

static EJECTED: Gauge<Component> = Gauge::new(
    "serviceweaver_replicas_ejected",
    "The replicas that this node does not call at present, since they are sick.",
);
static EJECTIONS: Counter<PeerLabels> = Counter::new(
    "serviceweaver_replica_ejection_count",
    "How often this node has ejected a replica.",
);

pub(super) fn report_ejection(Ejected { component, node, address, reason }: &Ejected) {
    let component = short_name(component);
    tracing::warn!("ejected `{component}` on node `{node}` at {address}: {reason}");
    EJECTIONS.with(&PeerLabels { component: component.to_owned(), peer: node.to_string() }).inc();
}

pub(super) fn report_return(component: &str, link: &Link) {
    tracing::info!(
        "`{}` on node `{}` at {} is back in use",
        short_name(component),
        link.node,
        link.address
    );
}

pub(super) fn report_count(component: &str, ejected: usize) {
    EJECTED.with(&Component { component: short_name(component).to_owned() }).set(ejected as f64);
}
