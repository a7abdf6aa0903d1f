//! Rules on addresses: what clashes, and what cannot be reached.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use super::{Node, Topology};
use crate::address::{BindAddress, DialAddress, Host};
use crate::report::{Problem, Report};
use crate::source::Located;

pub(super) fn check(topology: &Topology, report: &mut Report) {
    let mut taken = Sockets::default();
    let mut clashed = vec![false; topology.nodes.len()];
    for (index, node) in topology.nodes.iter().enumerate() {
        for socket in sockets(node) {
            if let Some(first) = taken.rival(&socket, socket.address.port) {
                let message = format!("{socket} clashes with {first} (line {})", first.line());
                let help = "they would share a port on one machine; give one of them another";
                report.add(socket.address.place.error(message, help));
                clashed[index] = true;
            } else {
                taken.insert(socket);
            }
        }
    }

    let mut dialled: HashMap<&DialAddress, &Node> = HashMap::new();
    for (node, _) in topology.nodes.iter().zip(clashed).filter(|(_, clashed)| !clashed) {
        for dial in node.dial.iter().filter(|_| node.address.port != 0) {
            if let Some(first) = dialled.insert(dial, node) {
                let a = &first.name.value;
                let b = &node.name.value;
                let message = format!("nodes `{a}` and `{b}` are both dialled at {}", dial.value);
                report.add(dial.place.error(message, "give each node an address of its own"));
            }
        }
    }

    let spans_hosts = !all_on_one_machine(topology);
    for node in topology.nodes.iter().filter(|node| node.address.port != 0) {
        let name = &node.name.value;
        let (near, far): (Vec<_>, Vec<_>) =
            node.dial.iter().partition(|dial| dial.host().is_some_and(Host::is_loopback));
        if let Some(dial) = near.first().filter(|_| spans_hosts) {
            let message =
                format!("node `{name}` is dialled at {}, but the topology spans hosts", dial.value);
            let help =
                "other hosts would dial themselves; set `dial_address` to a name they can reach";
            report.add(dial.place.error(message, help).warning());
        }
        if let Some(dial) = far.first().filter(|_| node.address.is_loopback()) {
            let message =
                format!("node `{name}` listens on loopback, but is dialled at {}", dial.value);
            let help =
                format!("unless a proxy forwards to it, listen on \":{}\"", node.address.port);
            report.add(node.address.place.error(message, help).warning());
        }
    }
}

fn all_on_one_machine(topology: &Topology) -> bool {
    let mut all = topology.nodes.iter().flat_map(machines);
    all.next().is_none_or(|first| all.all(|machine| machine == first))
}

/// What would collide if slot `b` ran beside slot `a`.
pub(super) fn slot_clashes(topology: &Topology) -> Vec<Problem> {
    const HELP: &str =
        "an atomic rollout runs both slots; move a port, or set another `slot_offset`";
    let offset = topology.slot_offset();
    let mut taken = Sockets::default();
    topology.nodes.iter().flat_map(sockets).for_each(|socket| taken.insert(socket));
    let clash = |node: &Node| {
        let own = sockets(node).next()?;
        let message = match own.address.port.checked_add(offset) {
            None => format!("{own} has no port in slot b, which adds {offset}"),
            Some(port) => {
                let rival = taken.rival(&own, port)?;
                format!("in slot b, {own} moves to port {port} and clashes with {rival}")
            }
        };
        Some(own.address.place.error(message, HELP))
    };
    topology.nodes.iter().filter_map(clash).collect()
}

/// A machine, as far as the file tells.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Machine<'a> {
    Local,
    Host(&'a Host),
    Srv(&'a DialAddress),
}

fn machines(node: &Node) -> impl Iterator<Item = Machine<'_>> {
    let hosts = node.hosts.iter().map(|login| &login.host);
    let known =
        hosts.map(|host| if host.is_loopback() { Machine::Local } else { Machine::Host(host) });
    known.chain(node.dial.iter().filter(|_| node.hosts.is_empty()).map(|dial| Machine::Srv(dial)))
}

#[derive(Clone, Copy)]
struct Socket<'a> {
    node: &'a Node,
    purpose: Purpose<'a>,
    address: &'a Located<BindAddress>,
}

#[derive(Clone, Copy)]
enum Purpose<'a> {
    Peers,
    Admin,
    Listener(&'a str),
    Redirect(&'a str),
}

/// The node's sockets that have a fixed port, its own address first.
fn sockets(node: &Node) -> impl Iterator<Item = Socket<'_>> {
    let listeners = node.listeners.iter().map(|(name, address)| (Purpose::Listener(name), address));
    std::iter::once((Purpose::Peers, &node.address))
        .chain(listeners)
        .chain(node.redirects().map(|(name, address)| (Purpose::Redirect(name), address)))
        .chain(node.admin.iter().map(|address| (Purpose::Admin, address)))
        .filter(|(_, address)| address.port != 0)
        .map(move |(purpose, address)| Socket { node, purpose, address })
}

impl Socket<'_> {
    fn line(&self) -> usize {
        self.address.place.line()
    }

    /// Whether the two would want the same interface, given the same machine and port.
    fn overlaps(&self, other: &Self) -> bool {
        let interface = |host: &Host| match host {
            Host::Name(_) if host.is_loopback() => Host::Ip(IpAddr::V4(Ipv4Addr::LOCALHOST)),
            _ => host.clone(),
        };
        match (self.address.specific_host(), other.address.specific_host()) {
            // A node that is passed both sockets tells them apart by their ports.
            _ if matches!((self.purpose, other.purpose), (Purpose::Redirect(a), Purpose::Listener(b)) if a == b)
                && self.node.name.value == other.node.name.value =>
            {
                true
            }
            (Some(a), Some(b)) => interface(a) == interface(b),
            _ => true,
        }
    }
}

impl std::fmt::Display for Socket<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let node = &self.node.name.value;
        let address = &self.address.value;
        match self.purpose {
            Purpose::Peers => write!(f, "node `{node}` at {address}"),
            Purpose::Admin => write!(f, "`admin` of node `{node}` at {address}"),
            Purpose::Listener(name) => write!(f, "listener `{name}` of node `{node}` at {address}"),
            Purpose::Redirect(name) => {
                write!(f, "the `redirect` of listener `{name}` of node `{node}` at {address}")
            }
        }
    }
}

#[derive(Default)]
struct Sockets<'a>(HashMap<(Machine<'a>, u16), Vec<Socket<'a>>>);

impl<'a> Sockets<'a> {
    fn insert(&mut self, socket: Socket<'a>) {
        for machine in machines(socket.node) {
            self.0.entry((machine, socket.address.port)).or_default().push(socket);
        }
    }

    /// The socket that `socket` would collide with, were it on `port`.
    fn rival(&self, socket: &Socket<'a>, port: u16) -> Option<Socket<'a>> {
        let same_port = machines(socket.node).filter_map(|machine| self.0.get(&(machine, port)));
        same_port.flatten().find(|other| socket.overlaps(other)).copied()
    }
}
