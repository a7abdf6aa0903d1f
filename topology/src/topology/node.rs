//! `[nodes.NAME]`.

use std::collections::{BTreeMap, HashMap};

use super::{Domains, Kube, ListenerOptions, ListenerTls};
use crate::address::{BindAddress, DialAddress, Host, SshHost};
use crate::config;
use crate::name::NodeName;
use crate::quantity::ByteSize;
use crate::reader::{Entry, Table};
use crate::report::{Invalid, Report};
use crate::source::Located;

/// One process of the app, which may run on several machines.
#[derive(Clone, Debug)]
pub struct Node {
    /// The node's name.
    pub name: Located<NodeName>,
    /// Where it listens for peers.
    pub address: Located<BindAddress>,
    /// Where peers find its replicas.
    pub dial: Vec<Located<DialAddress>>,
    /// The machines that run it. Empty if only DNS knows them.
    pub hosts: Vec<SshHost>,
    /// The components that it hosts, as written.
    pub components: Vec<Located<String>>,
    /// Its listeners' addresses, by name.
    pub listeners: Vec<(Located<String>, Located<BindAddress>)>,
    /// The options of those that are written as a table.
    pub listener_options: BTreeMap<String, ListenerOptions>,
    /// Variables to set for it, over those of `weaver.toml`.
    pub env: Vec<(String, String)>,
    /// The tasks that run in its place.
    pub tasks: Vec<Located<String>>,
    /// Where it serves metrics and probes.
    pub admin: Option<Located<BindAddress>>,
    /// The most memory that one replica may use.
    pub memory: Option<ByteSize>,
    /// How it runs on Kubernetes.
    pub kube: Kube,
}

pub(super) fn read_all(entries: Vec<Entry<'_>>, report: &mut Report) -> Vec<Node> {
    let mut nodes = Vec::new();
    let mut lines = HashMap::new();
    for entry in entries {
        let key = entry.key.clone();
        // A node with a bad name still has its contents checked, under a stand-in.
        let name = key.trim().parse().unwrap_or_else(|invalid: Invalid| {
            report.add(key.place.error(invalid.cause, invalid.remedy));
            NodeName::single()
        });
        if let Some(line) = lines.insert(key.trim().to_lowercase(), key.place.line()) {
            let message =
                format!("`{name}` differs only in case or spaces from the node on line {line}");
            report
                .add(key.place.error(message, "their certificates would be confused; rename one"));
        }
        nodes.extend(entry.table(report).map(|t| Node::read(key.place.holding(name), t, report)));
    }
    nodes
}

impl Node {
    fn read(name: Located<NodeName>, mut table: Table<'_>, report: &mut Report) -> Self {
        let written = addresses_as_written(&table);
        let address = table.require("address", "\"localhost:9000\"", report);
        let address: Option<Located<BindAddress>> = address.and_then(|entry| entry.parsed(report));
        if let Some(address) = address.as_ref().filter(|address| address.port == 0) {
            let message = "peers cannot find a node on port 0";
            report.add(address.place.error(message, "give the node a fixed port"));
        }
        let address = address.unwrap_or_else(|| name.place.holding(BindAddress::any_local()));

        let mut dial: Vec<Located<DialAddress>> = each(&mut table, "dial_address", report);
        let hosts: Vec<Located<SshHost>> = each(&mut table, "hosts", report);
        let mut hosts: Vec<SshHost> = hosts.into_iter().map(|host| host.value).collect();
        if dial.is_empty() {
            let found_at = match address.specific_host() {
                Some(host) => vec![host.clone()],
                None if hosts.is_empty() => vec![Host::localhost()],
                None => hosts.iter().map(|login| login.host.clone()).collect(),
            };
            let at_port = |host| address.place.holding(DialAddress::Host(host, address.port));
            dial = found_at.into_iter().map(at_port).collect();
        }
        if hosts.is_empty() {
            for host in dial.iter().filter_map(|address| address.host()) {
                if !hosts.iter().any(|known| known.host == *host) {
                    hosts.push(SshHost::at(host, &written));
                }
            }
        }

        let components = table.require("components", "[\"Main\"]", report).map(Entry::list);
        if components.as_ref().is_some_and(Vec::is_empty) {
            let message = format!("node `{}` hosts no components", name.value);
            report.add(name.place.error(message, "give it some, or remove it").warning());
        }
        let mut listener_options = BTreeMap::new();
        let read_options = |listener: &str, table: &mut Table<'_>, report: &mut Report| {
            let options = ListenerOptions::read(&name, listener, table, report);
            listener_options.insert(listener.to_owned(), options);
        };
        let listeners = config::listeners(&mut table, read_options, report);
        let node = Self {
            name,
            address,
            dial,
            hosts,
            components: components.iter().flatten().filter_map(|e| e.text(report)).collect(),
            listeners,
            listener_options,
            env: table
                .take_list("env")
                .iter()
                .filter_map(|e| config::variable(e, report))
                .collect(),
            tasks: table.take_list("tasks").iter().filter_map(|e| e.text(report)).collect(),
            admin: table.take("admin").and_then(|entry| entry.parsed(report)),
            memory: table
                .take("memory")
                .and_then(|entry| Some(entry.parsed_with(memory, report)?.value)),
            kube: table
                .take("kube")
                .and_then(|entry| Some(Kube::read(entry.table(report)?, report)))
                .unwrap_or_default(),
        };
        table.finish(report);
        node
    }

    /// Whether its peers find it by loopback alone, and its address asks for no other interface.
    pub(super) fn is_on_loopback(&self) -> bool {
        self.address.specific_host().is_none_or(Host::is_loopback)
            && self.dial.iter().all(|address| address.host().is_some_and(Host::is_loopback))
    }

    /// Where it takes clients, with the listener's name. A `redirect` comes after all the listeners.
    pub fn client_addresses(&self) -> impl Iterator<Item = (&str, &Located<BindAddress>)> {
        let listeners = self.listeners.iter().map(|(name, address)| (name.as_str(), address));
        listeners.chain(self.redirects())
    }

    pub(super) fn redirects(&self) -> impl Iterator<Item = (&str, &Located<BindAddress>)> {
        let options = self.listener_options.iter();
        options.filter_map(|(name, options)| Some((name.as_str(), options.redirect.as_ref()?)))
    }

    /// The listeners that have `cert` and `key`.
    pub fn certificate_files(&self) -> impl Iterator<Item = (&str, &ListenerTls)> {
        let options = self.listener_options.iter();
        options.filter_map(|(name, options)| Some((name.as_str(), options.files.as_ref()?)))
    }

    /// The `domains` of each listener that has them.
    pub fn domains(&self) -> impl Iterator<Item = &Located<Domains>> {
        self.listener_options.values().flat_map(|options| &options.domains)
    }

    /// The names of the listeners that serve TLS.
    pub fn secure_listeners(&self) -> Vec<String> {
        let secure = self.listener_options.iter().filter(|(_, options)| options.has_tls());
        secure.map(|(name, _)| name.clone()).collect()
    }

    /// Its own port, and the fixed ports of its listeners.
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        let listeners = self.client_addresses().map(|(_, address)| address.port);
        listeners.chain([self.address.port]).filter(|&port| port != 0)
    }

    /// How many replicas the file shows. A name may stand for more.
    pub fn replicas(&self) -> usize {
        self.dial.len().max(self.hosts.len())
    }
}

fn memory(text: &str) -> Result<ByteSize, Invalid> {
    match text.parse()? {
        size @ ByteSize(..0x100_0000) => Err(Invalid::new(
            format!("no node can run in {size}"),
            "give at least 16MiB, with its unit",
        )),
        size => Ok(size),
    }
}

fn addresses_as_written(table: &Table<'_>) -> Vec<String> {
    let entries = table.entries.iter().filter(|entry| entry.key.ends_with("address"));
    let values = entries.flat_map(|entry| match entry.value.as_array() {
        Some(items) => items.iter().map(toml::Spanned::get_ref).collect(),
        None => vec![&entry.value],
    });
    values.filter_map(|value| Some(value.as_str()?.to_owned())).collect()
}

/// Reads a list that is optional, but neither empty nor repetitive.
fn each<T>(table: &mut Table<'_>, key: &'static str, report: &mut Report) -> Vec<Located<T>>
where
    T: std::str::FromStr<Err = Invalid> + std::hash::Hash + Eq + Clone,
{
    let Some(entry) = table.take(key) else { return Vec::new() };
    let place = entry.place.clone();
    let entries = entry.list();
    if entries.is_empty() {
        report.add(place.error(format!("`{key}` is empty"), "fill it in, or remove it"));
    }
    let mut seen = std::collections::HashSet::new();
    let mut items: Vec<Located<T>> = entries.iter().filter_map(|e| e.parsed(report)).collect();
    items.retain(|item| {
        let is_new = seen.insert(item.value.clone());
        if !is_new {
            report.add(item.place.error(format!("`{key}` lists this twice"), "remove one"));
        }
        is_new
    });
    items
}
