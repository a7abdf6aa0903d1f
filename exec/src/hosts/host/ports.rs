//! Keeps two apps on one host off each other's ports. Half of those lie idle between rollouts, so a
//! clash would show only at the other app's next one.

use anyhow::{Result, bail};
use weaver_topology::{BindAddress, NodeName, Report, Slot, Topology};

use super::Home;
use crate::app::release;
use crate::hosts::units;

pub(super) fn check(home: &Home, topology: &Topology, nodes: &[NodeName]) -> Result<()> {
    let own = addresses(topology, nodes);
    for other in home.others() {
        // Another app's damaged files are no reason to refuse this one.
        let Ok(Some(history)) = other.history() else { continue };
        let target = &history.current.target;
        let file = other.release(&target.release).join(release::TOPOLOGY);
        let Some(topology) = Topology::read(&file, &mut Report::default()) else { continue };
        let services = super::systemd::services(&units::Names::of(&other.slug()))?;
        let nodes: Vec<NodeName> = services.into_iter().map(|service| service.node).collect();
        for (theirs, their_purpose) in addresses(&topology, &nodes) {
            if let Some((_, purpose)) = own.iter().find(|(ours, _)| overlap(ours, &theirs)) {
                bail!(
                    "{purpose} needs port {}, which the app `{}` needs for {their_purpose}; choose another port or `slot_offset`. \
                     If that is this app under an earlier `name`, remove it under that name first; its state is not carried over",
                    theirs.port,
                    other.slug()
                );
            }
        }
    }
    Ok(())
}

/// Every address that the nodes listen on in either slot, with its purpose.
fn addresses(topology: &Topology, nodes: &[NodeName]) -> Vec<(BindAddress, String)> {
    let mut all = Vec::new();
    for node in topology.nodes.iter().filter(|node| nodes.contains(&node.name)) {
        for slot in Slot::ALL {
            let port = node.address.port.saturating_add(topology.port_shift(slot));
            let purpose = format!("node `{}` in slot {slot}", node.name.value);
            all.push((BindAddress { port, ..node.address.value.clone() }, purpose));
        }
        all.extend(
            units::sockets(node)
                .map(|(name, address, _)| (address.value.clone(), format!("`{name}`"))),
        );
    }
    all
}

fn overlap(a: &BindAddress, b: &BindAddress) -> bool {
    let hosts = a.specific_host().zip(b.specific_host());
    a.port == b.port && a.port != 0 && hosts.is_none_or(|(a, b)| a == b)
}
