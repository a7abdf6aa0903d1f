//! Names, labels and ports that Kubernetes will take.

use serde_json::{Value, json};
use weaver_topology::{Cluster, Deployment, Environment, Node};

use crate::kubectl::labels::{self, name as label};

pub(super) struct Names {
    /// With its environment.
    app: String,
    environment: Option<Environment>,
    /// The name of its topology.
    origin: String,
    id: String,
    cluster: Cluster,
}

impl Names {
    pub(super) fn new(deployment: &Deployment) -> Self {
        let Deployment { config, topology, .. } = deployment;
        Self {
            app: deployment.name(),
            environment: topology.environment.clone(),
            origin: topology.name_beside(config),
            id: topology.id.to_string(),
            cluster: topology.kube.clone(),
        }
    }

    /// The metadata of the release's ConfigMap, which records where the release has come from.
    pub(super) fn metadata_of_files(&self) -> Value {
        let mut metadata = self.metadata(&self.release(), None);
        metadata["annotations"] = json!({ labels::TOPOLOGY: self.origin });
        metadata
    }

    pub(super) fn release(&self) -> String {
        label(&format!("{}-{}", self.app, self.id), 63)
    }

    /// Short enough for the suffixes of a Deployment's pods.
    pub(super) fn node(&self, node: &Node) -> String {
        label(&format!("{}-{}-{}", self.app, self.id, node.name.value), 47)
    }

    /// The Service with a fixed address that leads to any of the node's pods.
    pub(super) fn balancer(&self, node: &Node) -> String {
        format!("any-{}", self.node(node))
    }

    /// A Job cannot be changed, so its name has a hash of its pod.
    pub(super) fn job(&self, task: &str, pod: &Value) -> String {
        let hash = crate::app::release::hash(pod.to_string().as_bytes());
        format!("{}-{hash:.6}", label(&format!("{}-{}-{task}", self.app, self.id), 50))
    }

    pub(super) fn listener(&self, listener: &str) -> String {
        label(&format!("{}-{listener}", self.app), 63)
    }

    /// Secrets have no id in their names, since releases share them.
    pub(super) fn secret(&self, node: Option<&Node>) -> String {
        if let Some(existing) = self.cluster.secret.as_ref().filter(|_| node.is_none()) {
            return existing.clone();
        }
        label(
            &node.map_or_else(
                || format!("{}-secrets", self.app),
                |node| format!("{}-{}-tls", self.app, node.name.value),
            ),
            63,
        )
    }

    pub(super) fn labels(&self, node: Option<&Node>) -> Value {
        let mut labels =
            json!({ labels::APP: labels::value(&self.app), labels::ID: labels::value(&self.id) });
        if let Some(environment) = &self.environment {
            labels[labels::ENVIRONMENT] = environment.as_str().into();
        }
        if let Some(node) = node {
            labels[labels::NODE] = labels::value(node.name.as_str()).into();
        }
        labels
    }

    pub(super) fn metadata(&self, name: &str, node: Option<&Node>) -> Value {
        json!({ "name": name, "namespace": self.cluster.namespace, "labels": self.labels(node) })
    }
}

/// A pod's ports: those of the topology where it can bind them without privileges.
pub(super) struct Ports {
    pub(super) peers: u16,
    pub(super) admin: u16,
    pub(super) listeners: Vec<(String, u16)>,
}

impl Ports {
    pub(super) fn of(node: &Node) -> Self {
        let mut taken = Vec::new();
        let mut take = |wanted: u16, spare: u16| {
            let free = Some(wanted)
                .filter(|&port| port >= 1024)
                .into_iter()
                .chain(spare..)
                .find(|port| !taken.contains(port));
            taken.extend(free);
            free.unwrap_or(spare)
        };
        let peers = take(node.address.port, 9000);
        let listeners = node
            .listeners
            .iter()
            .map(|(name, address)| (name.value.clone(), take(address.port, 8080)))
            .collect();
        Self {
            peers,
            listeners,
            admin: take(node.admin.as_ref().map_or(0, |admin| admin.port), 9100),
        }
    }
}
