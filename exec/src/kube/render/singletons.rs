//! What keeps a singleton from running in two releases at once: a Lease, and the right to take it.

use serde_json::{Value, json};
use weaver_topology::Deployment;

use super::names::Names;
use crate::kubectl::labels;

fn lease_names(deployment: &Deployment) -> Vec<String> {
    let singletons = deployment.manifest.components.iter().filter(|component| component.singleton);
    singletons.map(|component| labels::lease(&deployment.name(), &component.name)).collect()
}

/// They have no `spec`, so applying them again leaves their holders alone.
pub(super) fn leases(deployment: &Deployment) -> impl Iterator<Item = Value> {
    let own = json!({ labels::APP: labels::value(&deployment.name()) });
    lease_names(deployment).into_iter().map(move |name| json!({
        "apiVersion": "coordination.k8s.io/v1", "kind": "Lease",
        "metadata": { "name": name, "namespace": deployment.topology.kube.namespace, "labels": own },
    }))
}

/// The service account of the pods that host a singleton.
pub(super) fn account(deployment: &Deployment, names: &Names) -> String {
    deployment.topology.kube.service_account.clone().unwrap_or_else(|| names.release())
}

pub(super) fn rights(deployment: &Deployment, names: &Names) -> Vec<Value> {
    const RBAC: &str = "rbac.authorization.k8s.io";
    let leases = lease_names(deployment);
    let name = names.release();
    if leases.is_empty() {
        return Vec::new();
    }
    let metadata = names.metadata(&name, None);
    let version = format!("{RBAC}/v1");
    let own = json!({ "apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata });
    let role = json!({
        "apiVersion": version, "kind": "Role", "metadata": metadata,
        "rules": [
            { "apiGroups": ["coordination.k8s.io"], "resources": ["leases"], "resourceNames": leases, "verbs": ["get", "update"] },
            { "apiGroups": [""], "resources": ["pods"], "verbs": ["get"] },
        ],
    });
    let binding = json!({
        "apiVersion": version, "kind": "RoleBinding", "metadata": metadata,
        "roleRef": { "apiGroup": RBAC, "kind": "Role", "name": name },
        "subjects": [{ "kind": "ServiceAccount", "name": account(deployment, names) }],
    });
    let own = deployment.topology.kube.service_account.is_none().then_some(own);
    own.into_iter().chain([role, binding]).collect()
}
