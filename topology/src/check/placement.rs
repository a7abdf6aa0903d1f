//! Rules on which components go where.

use super::Deployment;
use crate::address::DialAddress;
use crate::manifest::{ComponentId, Dependency, Feature, Manifest};
use crate::report::Report;
use crate::source::Place;
use crate::topology::Topology;

pub(super) fn resolve(
    topology: &Topology,
    manifest: &Manifest,
    report: &mut Report,
) -> Vec<Vec<ComponentId>> {
    let mut placement = Vec::new();
    for node in &topology.nodes {
        let mut hosted = Vec::new();
        for name in &node.components {
            let Some(id) = manifest.resolve(name, report) else { continue };
            if hosted.contains(&id) {
                let message = format!("node `{}` lists `{}` twice", node.name.value, name.value);
                report
                    .add(name.place.error(message, "remove one; to replicate it, use more nodes"));
            } else {
                hosted.push(id);
            }
        }
        placement.push(hosted);
    }
    placement
}

pub(super) fn check(deployment: &Deployment, report: &mut Report) {
    let components = 0..deployment.manifest.components.len();
    let hosts: Vec<Vec<usize>> = components.map(|id| deployment.hosts_of(id).collect()).collect();
    for id in 0..hosts.len() {
        if hosts[id].is_empty() {
            unplaced(deployment, &hosts, id, report);
        } else {
            replicas(deployment, &hosts[id], id, report);
            values(deployment, &hosts, id, report);
        }
    }
    colocation(deployment, &hosts, report);
}

fn unplaced(deployment: &Deployment, hosts: &[Vec<usize>], id: ComponentId, report: &mut Report) {
    let manifest = &deployment.manifest;
    let label = manifest.label(id);
    let help = format!("add \"{label}\" to the `components` of a node");
    let edges = manifest.components.iter().enumerate().flat_map(|(caller, component)| {
        component
            .dependencies
            .iter()
            .filter(|d| d.component == id)
            .map(move |d| (caller, d.optional))
    });
    let placed_callers: Vec<_> = edges.filter(|(caller, _)| !hosts[*caller].is_empty()).collect();
    let whole = &deployment.topology.place;
    if let Some(&(caller, _)) = placed_callers.iter().find(|(_, optional)| !optional) {
        let message = format!("`{}` needs `{label}`, which no node hosts", manifest.label(caller));
        report.add(listing(deployment, hosts[caller][0], caller).error(message, help));
    } else if manifest.components[id].is_main() {
        report.add(whole.error("no node hosts `Main`, the app's entry point", help));
    } else if placed_callers.is_empty() {
        report.add(
            whole.error(format!("no node hosts `{label}`, so it will not run"), help).warning(),
        );
    }
}

fn replicas(deployment: &Deployment, hosts: &[usize], id: ComponentId, report: &mut Report) {
    let manifest = &deployment.manifest;
    let nodes = &deployment.topology.nodes;
    let component = &manifest.components[id];
    let label = manifest.label(id);
    let count = deployment.replicas_of(id);
    let last = hosts[hosts.len() - 1];
    if component.failover {
        failover(deployment, last, id, report);
    } else if component.singleton && count > 1 {
        let message = format!("`{label}` is a singleton, but is placed on {count} replicas");
        let help = "place it on one node that runs on one host, or give it `failover` if it keeps nothing on its host";
        report.add(listing(deployment, last, id).error(message, help));
    } else if component.singleton && matches!(*nodes[last].dial[0], DialAddress::Srv(_)) {
        let message =
            format!("`{label}` is a singleton, and SRV records may stand for many replicas");
        let help = "see to it that only one machine runs this node";
        report.add(listing(deployment, last, id).error(message, help).warning());
    }

    if count > 1 && !component.failover && component.methods.iter().any(|method| method.routed) {
        let calls_it = |&caller: &ComponentId| {
            manifest.components[caller].dependencies.iter().any(|d| d.component == id)
        };
        if let Some(&node) = hosts.iter().find(|&&n| deployment.placement[n].iter().any(calls_it)) {
            let name = &nodes[node].name.value;
            let message =
                format!("calls to `{label}` from node `{name}` will not be routed by key");
            let help = "a local replica takes every call; to route them, part it from its callers";
            report.add(listing(deployment, node, id).error(message, help).warning());
        }
    }
}

fn failover(deployment: &Deployment, node: usize, id: ComponentId, report: &mut Report) {
    let Deployment { manifest, topology, .. } = deployment;
    match &topology.leases {
        Some(leases) if !manifest.features.contains(&Feature::Postgres) => report.add(leases.0.place.error(
            "`[leases]` needs weavelet's cargo feature `postgres`, and the app was built without it",
            "run `cargo add weavelet --features postgres`, and build the app again",
        )),
        None if deployment.needs_leases(id) && !topology.is_for_kubernetes => {
            let message = format!("`{}` has several replicas, and nothing decides which of them runs", manifest.label(id));
            let help = "add `[leases]` with `postgres = { env = \"DATABASE_URL\" }`, or for Kubernetes a table `[kube]`";
            report.add(listing(deployment, node, id).error(message, help));
        }
        _ => {}
    }
}

/// Refuses a call between processes whose values might arrive changed, with no means to tell.
fn values(deployment: &Deployment, hosts: &[Vec<usize>], id: ComponentId, report: &mut Report) {
    let Deployment { manifest, topology, .. } = deployment;
    let replicas = deployment.replicas_of(id);
    let is_leased = manifest.components[id].failover
        && (topology.leases.is_some() || topology.is_for_kubernetes);
    let names_it = |dependencies: &[Dependency]| dependencies.iter().any(|d| d.component == id);
    // A replica that is unhealthy hands its own node's calls to the others.
    let is_apart = |node: &usize| replicas > 1 || is_leased || !hosts[id].contains(node);
    let mut callers = manifest.components.iter().zip(hosts);
    let is_remote = callers
        .any(|(caller, nodes)| names_it(&caller.dependencies) && nodes.iter().any(is_apart))
        || manifest.tasks.iter().any(|task| names_it(&task.dependencies));
    for method in manifest.components[id].methods.iter().filter(|_| is_remote) {
        for blind in &method.blind_types {
            let message = format!(
                "`{}.{}` cannot be called from another process: `{blind}` holds an untagged enum, and nothing tells whether the same variant would arrive",
                manifest.label(id),
                method.name
            );
            let help = "put `#[derive(Debug)]` or `#[derive(PartialEq)]` on that type and those within it, or give the enum a tag";
            report.add(listing(deployment, hosts[id][0], id).error(message, help));
        }
    }
}

fn colocation(deployment: &Deployment, hosts: &[Vec<usize>], report: &mut Report) {
    let manifest = &deployment.manifest;
    // Mistakes in the groups themselves are reported with the rest of `weaver.toml`.
    for group in deployment.config.check(manifest, &mut Report::default()) {
        for (node, hosted) in deployment.placement.iter().enumerate() {
            let present = group.iter().find(|id| hosted.contains(id));
            let absent = group.iter().find(|&&id| !hosted.contains(&id) && !hosts[id].is_empty());
            let (Some(&present), Some(&absent)) = (present, absent) else { continue };
            let here = manifest.label(present);
            let away = manifest.label(absent);
            let name = &deployment.topology.nodes[node].name.value;
            let message = format!(
                "node `{name}` hosts `{here}` without `{away}`, which `colocate` ties to it"
            );
            let file = deployment.config.path().display();
            let help = format!("add \"{away}\" to this node, or change `colocate` in {file}");
            report.add(listing(deployment, node, present).error(message, help));
        }
    }
}

/// Where `node` lists `component`.
pub(super) fn listing(deployment: &Deployment, node: usize, component: ComponentId) -> &Place {
    let node = &deployment.topology.nodes[node];
    let found = node.components.iter().find(|name| deployment.manifest.find(name) == Ok(component));
    found.map_or(&node.name.place, |name| &name.place)
}
