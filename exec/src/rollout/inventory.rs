//! Which hosts of Ansible's inventory run which nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use weavelet_wire::resolve::Resolver;
use weaver_topology::{Host, NodeName, Report, Topology};

/// For each host, its `ansible_host`.
pub(crate) type Inventory = BTreeMap<String, String>;

pub(super) async fn place(
    topology: &Topology,
    inventory: &Inventory,
    report: &mut Report,
) -> BTreeMap<String, Vec<NodeName>> {
    let (resolver, mut placed) =
        (Resolver::new(topology.dns.clone()), BTreeMap::<String, Vec<NodeName>>::new());
    let known = inventory.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
    let help = format!("name one of the inventory's hosts in the node's `hosts`: {known}");
    for node in &topology.nodes {
        let name = &node.name.value;
        if node.hosts.is_empty() {
            report.add(
                node.name.place.error(format!("only DNS knows where node `{name}` runs"), &help),
            );
        }
        for login in &node.hosts {
            let hosts = matching(&login.host, inventory, &resolver).await;
            if hosts.is_empty() {
                let message = format!(
                    "node `{name}` runs on {}, which matches no host of the inventory",
                    login.host
                );
                report.add(node.name.place.error(message, &help));
            }
            for host in hosts {
                let nodes = placed.entry(host.clone()).or_default();
                nodes.extend((!nodes.contains(name)).then(|| name.clone()));
            }
        }
    }
    placed
}

/// By name if any matches so, and otherwise by address, which may give several.
async fn matching<'a>(
    wanted: &Host,
    inventory: &'a Inventory,
    resolver: &Resolver,
) -> Vec<&'a String> {
    let names = |host: &str, address: &str| [host, address].map(|name| name.parse::<Host>().ok());
    let mut found: Vec<&String> = inventory
        .iter()
        .filter(|(h, a)| names(h, a).contains(&Some(wanted.clone())))
        .map(|(h, _)| h)
        .collect();
    if !found.is_empty() {
        return found;
    }
    if wanted.is_loopback() {
        return inventory.keys().filter(|_| inventory.len() == 1).collect();
    }
    let ips = async |host: &Host| -> BTreeSet<IpAddr> {
        resolver
            .host(host, 0)
            .await
            .iter()
            .flat_map(|answer| &answer.addresses)
            .map(|address| address.ip())
            .collect()
    };
    let wanted = ips(wanted).await;
    for (host, address) in inventory.iter().filter(|_| !wanted.is_empty()) {
        if let Ok(address) = address.parse()
            && !ips(&address).await.is_disjoint(&wanted)
        {
            found.push(host);
        }
    }
    found
}
