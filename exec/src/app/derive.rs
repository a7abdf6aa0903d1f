//! Topologies that are made up, and not written by hand.

use std::fmt::Write;

use weaver_topology::{ComponentId, Config, Manifest, NodeName, Report, TlsChoice};

/// Components that share a node.
pub(crate) struct Group {
    /// Unique among an app's groups, even with a number added.
    pub(crate) name: String,
    components: Vec<String>,
    pub(crate) listeners: Vec<String>,
    pub(crate) has_singleton: bool,
}

#[derive(Default)]
pub(crate) struct NodeSketch {
    pub(crate) name: String,
    pub(crate) address: String,
    pub(crate) hosts: Vec<String>,
    pub(crate) components: Vec<String>,
    pub(crate) listeners: Vec<(String, String)>,
    /// Further keys.
    pub(crate) more: Vec<(String, toml::Value)>,
}

impl Group {
    pub(crate) fn new(name: String, members: &[ComponentId], manifest: &Manifest) -> Self {
        let infos = members.iter().map(|&id| &manifest.components[id]);
        Self {
            name,
            components: members.iter().map(|&id| manifest.label(id).to_owned()).collect(),
            listeners: infos.clone().flat_map(|info| info.listeners.clone()).collect(),
            has_singleton: infos.clone().any(|info| info.singleton),
        }
    }

    /// Its node, with no addresses yet.
    pub(crate) fn sketch(&self) -> NodeSketch {
        NodeSketch {
            name: self.name.clone(),
            components: self.components.clone(),
            ..NodeSketch::default()
        }
    }
}

/// Each `colocate` group, and each other component alone.
pub(crate) fn groups(config: &Config, manifest: &Manifest) -> Vec<Group> {
    let tied = config.check(manifest, &mut Report::default());
    let mut groups: Vec<Group> = Vec::new();
    for id in 0..manifest.components.len() {
        let members =
            tied.iter().find(|group| group.contains(&id)).cloned().unwrap_or_else(|| vec![id]);
        if members.iter().min() != Some(&id) {
            continue;
        }
        let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
        let mut name: String =
            manifest.label(id).replace("::", "_").chars().take(48).map(plain).collect();
        if name.parse::<NodeName>().is_err() || groups.iter().any(|group| group.name == name) {
            name = format!("n{id}-{name}x");
        }
        groups.push(Group::new(name, &members, manifest));
    }
    groups
}

pub(crate) fn toml(
    id: &str,
    tls: TlsChoice,
    nodes: impl IntoIterator<Item = NodeSketch>,
) -> String {
    let list = |items: &[String]| toml::Value::from(items.to_vec());
    let mut out = format!("id = {}\n", toml::Value::from(id));
    out += match tls {
        TlsChoice::Unsaid => "",
        TlsChoice::On => "\n[tls]\ndir = \"pki\"\n",
        TlsChoice::Off => "\n[tls]\nenabled = false\n",
    };
    for NodeSketch { name, address, hosts, components, listeners, more } in nodes {
        let _ = writeln!(
            out,
            "\n[nodes.{name}]\naddress = \"{address}\"\ncomponents = {}",
            list(&components)
        );
        if !hosts.is_empty() {
            let _ = writeln!(out, "hosts = {}", list(&hosts));
        }
        for (key, value) in more {
            let _ = writeln!(out, "{key} = {value}");
        }
        for (listener, address) in listeners {
            let _ = writeln!(out, "listeners.{listener} = \"{address}\"");
        }
    }
    out
}
