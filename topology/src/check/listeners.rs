//! A listener has an address on exactly the nodes that host its owner.

use super::Deployment;
use super::placement::listing;
use crate::manifest::Feature;
use crate::report::{Report, suggest};

pub(super) fn check(deployment: &Deployment, report: &mut Report) {
    let manifest = &deployment.manifest;
    let known: Vec<(&str, usize)> = manifest.listeners().collect();
    for (index, node) in deployment.topology.nodes.iter().enumerate() {
        let hosted = &deployment.placement[index];
        let node_name = &node.name.value;
        for (name, _) in &node.listeners {
            let listener = &name.value;
            match known.iter().find(|(known, _)| known == listener) {
                None => report.add(name.place.error(
                    format!("the app has no listener `{listener}`"),
                    suggest(listener, known.iter().map(|(name, _)| name)),
                )),
                Some((_, owner)) if !hosted.contains(owner) => {
                    let owner = manifest.label(*owner);
                    report.add(name.place.error(
                        format!("listener `{listener}` belongs to `{owner}`, which node `{node_name}` does not host"),
                        format!("move the listener to the nodes that host `{owner}`"),
                    ));
                }
                Some(_) => {}
            }
        }
        for domains in node.domains().filter(|_| !manifest.features.contains(&Feature::Acme)) {
            report.add(domains.place.error(
                "`domains` needs weavelet's cargo feature `acme`, and the app was built without it",
                "run `cargo add weavelet --features acme`, and build the app again",
            ));
        }
        for &(listener, owner) in known.iter().filter(|(_, owner)| hosted.contains(owner)) {
            if !node.listeners.iter().any(|(name, _)| name.value == listener) {
                let label = manifest.label(owner);
                report.add(listing(deployment, index, owner).error(
                    format!("node `{node_name}` hosts `{label}`, but has no address for its listener `{listener}`"),
                    format!("add `listeners.{listener} = \":8000\"` to the node"),
                ));
            }
        }
    }
}
