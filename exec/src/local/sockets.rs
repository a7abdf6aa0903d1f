//! Listening sockets that this process holds, and passes to its nodes.

use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};

use anyhow::{Context, Result};
use weaver_topology::{BindAddress, Host, Node, Topology};

#[derive(Default)]
pub(crate) struct Sockets(Vec<Held>);

struct Held {
    listener: String,
    /// `None` if all replicas share it, whatever their addresses.
    address: Option<BindAddress>,
    socket: TcpListener,
}

impl Held {
    fn is_for(&self, listener: &str, address: &BindAddress) -> bool {
        self.listener == listener && self.address.as_ref().is_none_or(|bound| bound == address)
    }
}

fn listeners(topology: &Topology) -> impl Iterator<Item = (&str, &BindAddress)> {
    topology
        .nodes
        .iter()
        .flat_map(Node::client_addresses)
        .map(|(name, address)| (name, &address.value))
}

impl Sockets {
    /// Adds one from which every replica of `listener` accepts.
    pub(crate) fn share(&mut self, listener: &str, address: &BindAddress) -> Result<()> {
        self.0.push(Held {
            listener: listener.to_owned(),
            address: None,
            socket: listen(listener, address)?,
        });
        Ok(())
    }

    /// Adds those that `topology` needs, but for any whose port is held under another address or name.
    pub(crate) fn open(&mut self, topology: &Topology) -> Result<()> {
        let earlier = self.0.len();
        for (listener, address) in listeners(topology) {
            let has_port = |held: &Held| {
                held.address
                    .as_ref()
                    .is_some_and(|held| held.port == address.port && held.port != 0)
            };
            let is_wanted =
                |bound: &Held| listeners(topology).any(|(name, at)| bound.is_for(name, at));
            let is_in_the_way =
                self.0[..earlier].iter().any(|held| has_port(held) && !is_wanted(held));
            if !is_in_the_way && !self.0.iter().any(|held| held.is_for(listener, address)) {
                let socket = listen(listener, address)?;
                self.0.push(Held {
                    listener: listener.to_owned(),
                    address: Some(address.clone()),
                    socket,
                });
            }
        }
        Ok(())
    }

    /// Holds just those that `topology` needs.
    pub(crate) fn fit(&mut self, topology: &Topology) -> Result<()> {
        self.0.retain(|held| listeners(topology).any(|(name, address)| held.is_for(name, address)));
        self.open(topology)
    }

    pub(crate) fn of(&self, node: &Node) -> std::io::Result<Vec<(String, TcpListener)>> {
        let is_own = |held: &&Held| {
            node.client_addresses().any(|(name, address)| held.is_for(name, address))
        };
        self.0
            .iter()
            .filter(is_own)
            .map(|held| Ok((held.listener.clone(), held.socket.try_clone()?)))
            .collect()
    }
}

/// Fails if another program has a port on which a node of `next` would listen for peers or probes.
/// The ports of `running` are about to come free.
pub(crate) fn check_node_ports(next: &Topology, running: Option<&Topology>) -> Result<()> {
    let ours = running.into_iter().flat_map(|held| node_addresses(held).chain(listeners(held)));
    let ours = Vec::from_iter(ours.map(|(_, address)| address.port));
    for (node, address) in node_addresses(next).filter(|topology| !ours.contains(&topology.1.port))
    {
        bind(address).with_context(|| format!("cannot listen on {address} for node `{node}`"))?;
    }
    Ok(())
}

fn node_addresses(topology: &Topology) -> impl Iterator<Item = (&str, &BindAddress)> {
    topology.nodes.iter().flat_map(|node| {
        let addresses = [&node.address].into_iter().chain(&node.admin);
        addresses.map(|address| (node.name.as_str(), &address.value))
    })
}

fn listen(listener: &str, address: &BindAddress) -> Result<TcpListener> {
    let socket = bind(address)
        .with_context(|| format!("cannot listen on {address} for listener `{listener}`"))?;
    rustix::net::listen(&socket, 4096)?;
    Ok(socket)
}

fn bind(address: &BindAddress) -> std::io::Result<TcpListener> {
    match &address.host {
        None => TcpListener::bind((Ipv6Addr::UNSPECIFIED, address.port))
            .or_else(|_| TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port))),
        Some(host @ Host::Name(_)) if host.is_loopback() => {
            TcpListener::bind((Ipv4Addr::LOCALHOST, address.port))
        }
        Some(host) => TcpListener::bind((host.to_string(), address.port)),
    }
}
