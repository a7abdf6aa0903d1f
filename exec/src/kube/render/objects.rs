//! The objects around a node's pods.

use serde_json::{Value, json};
use weaver_topology::Cluster;

use super::names::{Names, Ports};
use super::pod::Pod;
use crate::kubectl::labels;

impl Pod<'_> {
    fn metadata(&self) -> Value {
        self.names.metadata(&self.names.node(self.node()), Some(self.node()))
    }

    fn selector(&self) -> Value {
        self.names.labels(Some(self.node()))
    }

    /// The one lists all pods in DNS. The other finds a new one while DNS still gives an old answer.
    pub(super) fn services(&self) -> [Value; 2] {
        let node = self.node();
        let ports = Ports::of(self.node());
        let headless = json!({
            "apiVersion": "v1", "kind": "Service", "metadata": self.metadata(),
            "spec": {
                "clusterIP": "None",
                // Nodes tell each other when they are ready, and may need each other to become so.
                "publishNotReadyAddresses": true,
                "selector": self.selector(),
                "ports": [{ "name": labels::PEERS_PORT, "port": ports.peers }],
            },
        });
        let balancer = json!({
            "apiVersion": "v1", "kind": "Service", "metadata": self.names.metadata(&self.names.balancer(node), Some(node)),
            "spec": { "selector": self.selector(), "ports": [{ "name": "admin", "port": ports.admin }] },
        });
        [headless, balancer]
    }

    pub(super) fn workload(&self) -> Value {
        let replicas = self.node().kube.autoscale.is_none().then(|| self.most_replicas());
        let mut spec = json!({ "replicas": replicas, "selector": { "matchLabels": self.selector() }, "template": self.template() });
        if self.kind() == "StatefulSet" {
            spec["serviceName"] = self.names.node(self.node()).into();
            // Otherwise a pod that never becomes Ready is never replaced.
            spec["podManagementPolicy"] = "Parallel".into();
        } else {
            spec["strategy"] = json!({ "rollingUpdate": { "maxUnavailable": 0 } });
        }
        let mut metadata = self.metadata();
        metadata["annotations"] =
            json!({ labels::ORDER: self.deployment.stop_order()[self.index].to_string() });
        json!({ "apiVersion": "apps/v1", "kind": self.kind(), "metadata": metadata, "spec": spec })
    }

    /// Only a StatefulSet waits for a pod to end before it starts the next.
    fn kind(&self) -> &str {
        if self.deployment.must_be_alone(self.index) || self.owns_claims() {
            "StatefulSet"
        } else {
            "Deployment"
        }
    }

    /// `None` for a node's own pod.
    pub(super) fn job(&self) -> Option<Value> {
        let task = self.task?;
        let template = self.template();
        let name = self.names.job(&self.deployment.manifest.tasks[task].name, &template);
        let mut metadata = self.names.metadata(&name, None);
        metadata["annotations"] = json!({ labels::ORDER: task.to_string() });
        let spec = json!({ "backoffLimit": 0, "template": template });
        Some(json!({ "apiVersion": "batch/v1", "kind": "Job", "metadata": metadata, "spec": spec }))
    }

    pub(super) fn disruption_budget(&self) -> Option<Value> {
        (self.most_replicas() > 1).then(|| json!({
            "apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": self.metadata(),
            "spec": { "maxUnavailable": 1, "selector": { "matchLabels": self.selector() } },
        }))
    }

    pub(super) fn autoscaler(&self) -> Option<Value> {
        let scale = self.node().kube.autoscale?;
        let cpu = json!({ "name": "cpu", "target": { "type": "Utilization", "averageUtilization": scale.cpu_percent } });
        Some(json!({
            "apiVersion": "autoscaling/v2", "kind": "HorizontalPodAutoscaler", "metadata": self.metadata(),
            "spec": {
                "scaleTargetRef": { "apiVersion": "apps/v1", "kind": self.kind(), "name": self.names.node(self.node()) },
                "minReplicas": scale.min, "maxReplicas": scale.max, "metrics": [{ "type": "Resource", "resource": cpu }],
            },
        }))
    }
}

/// Its name has no id, and its selector has: applying it moves the traffic to this release.
pub(super) fn listener_service(
    listener: &str,
    port: u16,
    cluster: &Cluster,
    names: &Names,
) -> Value {
    let mut selector = names.labels(None);
    selector[labels::listener(listener)] = "true".into();
    let port = json!({ "name": labels::port(listener), "port": if port == 0 { 80 } else { port }, "targetPort": labels::port(listener) });
    json!({
        "apiVersion": "v1", "kind": "Service", "metadata": { "name": names.listener(listener), "namespace": cluster.namespace },
        "spec": { "type": cluster.exposure(listener).service_type, "selector": selector, "ports": [port] },
    })
}
