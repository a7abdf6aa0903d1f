//! Which hosts of Ansible's inventory a topology means.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use weavelet_wire::transport::resolve::Resolver;
use weaver_topology::Host;

/// For each host, its `ansible_host`.
pub(crate) type Inventory = BTreeMap<String, String>;

/// By name if any matches so, and otherwise by address, which may give several.
pub(super) async fn matching<'a>(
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
            .flat_map(|answer| answer.addresses.keys())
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
