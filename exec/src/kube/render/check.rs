//! Refuses what the API server would, and warns of what it would take and the operator regret.

use weaver_topology::{Deployment, Keys, Kube, Node, Report, Scope, amount, object_name, suggest};

use super::pod::volumes::{OWN_PATHS, STATE};

const RESOURCES: [&str; 3] = ["cpu", "memory", "ephemeral-storage"];

pub(super) fn check(deployment: &Deployment, report: &mut Report) {
    let nodes = &deployment.topology.nodes;
    deployment.topology.check_for_kubernetes(report);
    crate::app::refuse_commands(&deployment.config, &deployment.topology)
        .into_iter()
        .for_each(|problem| report.add(problem));
    for (index, node) in nodes.iter().enumerate() {
        check_resources(&node.kube, report);
        check_volumes(&node.kube, report);
        if deployment.must_be_alone(index) {
            check_singleton(node, report);
        }
        check_state(deployment, index, report);
    }
    if super::has_tls(deployment) {
        let in_pki = (0..nodes.len()).filter(|&node| nodes[node].kube.tls_secret.is_none());
        deployment.topology.require_certificates(
            &Scope::Nodes(in_pki.collect()),
            Keys::Elsewhere,
            report,
        );
    }
    let listeners = || nodes.iter().flat_map(|node| &node.listeners).map(|(name, _)| &name.value);
    for (name, _) in &deployment.topology.kube.listeners {
        if listeners().all(|listener| *listener != name.value) {
            report.add(name.place.error(
                format!("no node has a listener `{}`", name.value),
                suggest(name, listeners()),
            ));
        }
    }
}

fn check_resources(Kube { requests, limits, .. }: &Kube, report: &mut Report) {
    for (name, quantity) in requests.iter().chain(limits) {
        // A name with a domain is a device's, which only the cluster knows.
        if !RESOURCES.contains(&&**name) && !name.starts_with("hugepages-") && !name.contains('/') {
            report.add(
                quantity.place.error(
                    format!("Kubernetes has no resource `{name}`"),
                    suggest(name, RESOURCES),
                ),
            );
        } else if let Some(number) = quantity.strip_suffix('m').filter(|_| name != "cpu") {
            let message = format!("`{}` is {number} thousandths of a byte", quantity.value);
            report.add(quantity.place.error(message, format!("write \"{number}Mi\"")).warning());
        } else if name == "memory" && amount(quantity) < Some(1e5) {
            let message =
                format!("`{}` is too little memory, since it counts in bytes", quantity.value);
            report.add(quantity.place.error(message, "write it like \"256Mi\"").warning());
        }
    }
    for (name, request) in requests {
        let is_exact =
            !RESOURCES.contains(&&**name) && (name.contains('/') || name.starts_with("hugepages-"));
        if is_exact && limits.get(name).is_none_or(|limit| amount(limit) > amount(request)) {
            let message = format!("Kubernetes wants the request for {name} to equal its limit");
            report.add(request.place.error(message, "give it under `limits` instead"));
        }
        if let Some(limit) = limits.get(name).filter(|limit| amount(limit) < amount(request)) {
            let message = format!("the request for {name} is above its limit of {}", limit.value);
            report.add(request.place.error(message, "lower the request, or raise the limit"));
        }
    }
}

fn check_volumes(kube: &Kube, report: &mut Report) {
    for (path, claim) in &kube.volumes {
        let path = std::path::Path::new(path);
        if kube.volumes.keys().filter(|other| path == std::path::Path::new(other)).count() > 1 {
            report.add(
                claim.place.error(format!("two volumes are at {}", path.display()), "keep one"),
            );
        }
        if let Some(own) = OWN_PATHS
            .iter()
            .find(|taken| std::path::Path::new(taken).starts_with(path) || path.starts_with(taken))
        {
            let message =
                format!("a volume at {} would cover {own}, which the node needs", path.display());
            report
                .add(claim.place.error(message, format!("mount it elsewhere, such as at {STATE}")));
        }
        if let Err(invalid) = object_name(claim) {
            report.add(claim.place.error(invalid.cause, invalid.remedy));
        }
    }
}

fn check_singleton(Node { name, kube, .. }: &Node, report: &mut Report) {
    if kube.replicas > Some(1) || kube.autoscale.is_some() {
        let message =
            format!("node `{}` hosts a singleton, so it cannot have several pods", name.value);
        report
            .add(name.place.error(message, "give the singleton a node of its own, or `failover`"));
    }
}

fn check_state(
    Deployment { topology, manifest, placement, .. }: &Deployment,
    node: usize,
    report: &mut Report,
) {
    let may_have_state = |&&id: &&usize| {
        let component = &manifest.components[id];
        component.singleton && !component.failover || !component.is_stateless
    };
    let Node { name, kube, .. } = &topology.nodes[node];
    if let Some(&id) = placement[node]
        .iter()
        .find(may_have_state)
        .filter(|_| !super::pod::volumes::is_claimed(kube, STATE))
    {
        let message = format!("node `{}` will lose its state directory with each pod", name.value);
        let help = format!(
            "if `{}` keeps anything there, add `kube.volumes = {{ \"{STATE}\" = \"CLAIM\" }}`",
            manifest.label(id)
        );
        report.add(name.place.error(message, help).warning());
    }
}
