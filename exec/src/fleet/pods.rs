//! From the pods of a cluster to the replicas that they are.

use futures_util::{StreamExt, stream};
use weaver_topology::{Environment, NodeName, Slot};

use super::{Fleet, NodeInstance};
use crate::kubectl::{Object, Tunnels, labels};

const AT_ONCE: usize = 8;

impl Fleet {
    pub(super) async fn probe_pods(&self, tunnels: &Tunnels) -> Vec<NodeInstance> {
        let id = labels::value(self.topology.id.as_str());
        let nodes = &self.topology.nodes;
        let down = |node: &NodeName, cause: String| NodeInstance {
            node: node.clone(),
            address: "the cluster".to_owned(),
            slot: Slot::A,
            contact: Err(cause),
        };
        let all_down =
            |cause: String| nodes.iter().map(|node| down(&node.name, cause.clone())).collect();
        let mut pods = match tunnels.pods(labels::NODE).await {
            Ok(pods) => pods,
            Err(error) => return all_down(format!("{error:#}")),
        };
        let of_app = self
            .app
            .as_ref()
            .map(|app| [app, &self.topology.deployment_name(app)].map(|name| labels::value(name)));
        let environment = self.topology.environment.as_ref().map_or("", Environment::as_str);
        pods.retain(|pod| {
            of_app
                .as_ref()
                .is_none_or(|names| names.iter().any(|name| name == pod.label(labels::APP)))
                && pod.label(labels::ENVIRONMENT) == environment
                && nodes.iter().any(|node| pod.node().as_ref() == Some(&node.name.value))
        });
        let others = Vec::from_iter(pods.extract_if(.., |pod| pod.label(labels::ID) != id));
        if let Some([one, other]) =
            pods.windows(2).find(|two| two[0].label(labels::APP) != two[1].label(labels::APP))
        {
            let [one, other] = [one, other].map(|pod| pod.label(labels::APP));
            return all_down(format!(
                "`{one}` and `{other}` both fit the topology; choose one, as in --kube={one}"
            ));
        }

        let namespace = tunnels
            .kubectl
            .namespace
            .as_ref()
            .map_or("your context's namespace".to_owned(), |name| format!("the namespace {name}"));
        let mut probes = Vec::new();
        probes.extend(pods.iter().map(|pod| self.reach_pod(tunnels, pod)));
        let mut replicas = Vec::from_iter(
            stream::iter(probes).buffered(AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten(),
        );
        for node in nodes.iter().map(|node| &node.name.value) {
            if replicas.iter().all(|replica| replica.node != *node) {
                let other = others.iter().find(|pod| pod.node().as_ref() == Some(node));
                let hint = other.map(|pod| {
                    format!(
                        ", but one with `{}`; pass that with --id to see it",
                        pod.label(labels::ID)
                    )
                });
                replicas.push(down(
                    node,
                    format!(
                        "it has no pod with the id `{id}` in {namespace}{}",
                        hint.unwrap_or_default()
                    ),
                ));
            }
        }
        replicas
            .sort_by_key(|replica| nodes.iter().position(|node| node.name.value == replica.node));
        replicas
    }

    /// `None` if the pod runs no node.
    pub(crate) async fn reach_pod(&self, tunnels: &Tunnels, pod: &Object) -> Option<NodeInstance> {
        let node = pod.node()?;
        let contact = match tunnels.to(pod, labels::PEERS_PORT).await {
            Ok(address) => self.reach(&node, address, 0).await,
            Err(error) => Err(format!("{error:#}")),
        };
        Some(NodeInstance { node, address: pod.name().to_owned(), slot: Slot::A, contact })
    }
}
