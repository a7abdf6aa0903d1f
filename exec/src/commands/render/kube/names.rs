//! Names, labels and ports that Kubernetes will take.

use serde_json::{Value, json};
use weaver_topology::{Cluster, Node, Topology};

use crate::release::hash;

/// `text` if it is a DNS label of at most `longest` bytes; otherwise a likeness with a hash.
fn label(text: &str, longest: usize) -> String {
    let words: Vec<String> = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_ascii_lowercase)
        .collect();
    let plain = words.join("-");
    if plain == text && text.len() <= longest && text.starts_with(|c: char| c.is_ascii_lowercase())
    {
        return plain;
    }
    let plain = if plain.starts_with(|c: char| c.is_ascii_lowercase()) {
        plain
    } else {
        format!("x{plain}")
    };
    format!(
        "{}-{:.6}",
        plain[..plain.len().min(longest - 7)].trim_end_matches('-'),
        hash(text.as_bytes())
    )
}

pub(super) fn port(listener: &str) -> String {
    label(listener, 15)
}

pub(super) fn listener_label(listener: &str) -> String {
    format!("weaver-listener-{}", label(listener, 40))
}

pub(super) struct Names {
    app: String,
    id: String,
    cluster: Cluster,
}

impl Names {
    pub(super) fn new(app: &str, topology: &Topology) -> Self {
        Self { app: app.to_owned(), id: topology.id.to_string(), cluster: topology.kube.clone() }
    }

    pub(super) fn release(&self) -> String {
        label(&format!("{}-{}", self.app, self.id), 63)
    }

    /// Short enough for the suffixes of a Deployment's pods.
    pub(super) fn node(&self, node: &Node) -> String {
        label(&format!("{}-{}-{}", self.app, self.id, node.name.value), 47)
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
        let value = |text: &str| {
            let is_legal = text.len() <= 63
                && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
                && text.trim_matches(['-', '_', '.']) == text;
            if is_legal { text.to_owned() } else { label(text, 63) }
        };
        let mut labels = json!({ "app.kubernetes.io/name": value(&self.app), "app.kubernetes.io/version": value(&self.id) });
        if let Some(node) = node {
            labels["app.kubernetes.io/component"] = value(node.name.as_str()).into();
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
