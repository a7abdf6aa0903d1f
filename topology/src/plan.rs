//! One node's share of a deployment, with every name resolved.

use std::collections::BTreeMap;

use crate::address::{BindAddress, DialAddress, Host};
use crate::check::Deployment;
use crate::config::Config;
use crate::manifest::{ComponentId, Manifest};
use crate::name::{DeploymentId, Environment, NodeName};
use crate::report::{Invalid, Problem, Report};
use crate::topology::{
    Acme, Dns, Domains, Heartbeat, Leases, Limits, ListenerOptions, Slot, TlsFiles,
};

/// Who decides which replica of a singleton with `failover` runs.
#[derive(Clone, Debug)]
pub enum LeaseKeeper {
    /// The database of `[leases]`.
    Postgres(Leases),
    /// Whatever runs the node, such as Kubernetes.
    Platform,
}

/// All that a node needs to know in order to run.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The app's name.
    pub app: String,
    /// The deployment's environment.
    pub environment: Option<Environment>,
    /// The deployment's id.
    pub id: DeploymentId,
    /// This node's name.
    pub node: NodeName,
    /// Where to listen for peers; `None` for an app in one process.
    pub address: Option<BindAddress>,
    /// Where to serve metrics and probes.
    pub admin: Option<BindAddress>,
    /// The components to host.
    pub components: Vec<ComponentId>,
    /// The addresses of their listeners.
    pub listeners: BTreeMap<String, BindAddress>,
    /// The options of those that have any.
    pub listener_options: BTreeMap<String, ListenerOptions>,
    /// The authority for their `domains`.
    pub acme: Acme,
    /// `None` unless this is the node that requests it.
    pub heartbeat: Option<Heartbeat>,
    /// `None` unless the node hosts a singleton with `failover`.
    pub leases: Option<LeaseKeeper>,
    /// The indices of the tasks that this process may run.
    pub tasks: Vec<usize>,
    /// Every node of the deployment, this one included.
    pub peers: Vec<PeerPlan>,
    /// What to add to the ports in `peers`. SRV records hold ports too, so it is added late.
    pub port_shift: u16,
    /// How far slot `b` lies from slot `a`.
    pub slot_offset: u16,
    /// This node's certificate, if nodes use mutual TLS.
    pub tls: Option<TlsFiles>,
    /// Bounds on time and memory.
    pub limits: Limits,
    /// Name servers to use in place of the system's.
    pub dns: Option<Dns>,
    /// The command that a singleton's `run` must wait for, if any.
    pub singleton_guard: Vec<String>,
}

/// Where a node is, and what it hosts.
#[derive(Clone, Debug)]
pub struct PeerPlan {
    /// The node's name.
    pub name: NodeName,
    /// Where its replicas are.
    pub dial: Vec<DialAddress>,
    /// Leads to the `admin` address of any replica, also of one that DNS does not list yet.
    pub balancer: Option<DialAddress>,
    /// The components that it hosts.
    pub components: Vec<ComponentId>,
    /// The `domains` of its listeners.
    pub domains: Vec<Domains>,
}

impl Plan {
    /// The whole app in one process, with the listeners of `[single]`.
    pub fn single(config: &Config, manifest: &Manifest) -> Self {
        let address =
            |name| config.single.listener(name).cloned().unwrap_or_else(BindAddress::any_local);
        Self {
            app: config.name.clone(),
            environment: None,
            id: DeploymentId::default(),
            node: NodeName::single(),
            address: None,
            admin: None,
            components: (0..manifest.components.len()).collect(),
            listeners: manifest
                .listeners()
                .map(|(name, _)| (name.to_owned(), address(name)))
                .collect(),
            listener_options: BTreeMap::new(),
            acme: Acme::default(),
            heartbeat: None,
            leases: None,
            tasks: manifest.release_tasks().collect(),
            peers: Vec::new(),
            port_shift: 0,
            slot_offset: 0,
            tls: None,
            limits: Limits::default(),
            dns: None,
            singleton_guard: Vec::new(),
        }
    }

    /// Lets `WEAVER_LISTEN__NAME` set the address of a listener, or of `admin`.
    ///
    /// `${PORT}` in its value stands for that variable, and a bare port for all interfaces.
    pub fn take_listeners_from(
        &mut self,
        environment: &BTreeMap<String, String>,
        manifest: &Manifest,
        report: &mut Report,
    ) {
        const PREFIX: &str = "WEAVER_LISTEN__";
        let variable = |name: &str| format!("{PREFIX}{}", name.to_uppercase().replace('-', "_"));
        let known: Vec<String> =
            manifest.listeners().map(|(name, _)| name).chain(["admin"]).map(variable).collect();
        for stray in
            environment.keys().filter(|name| name.starts_with(PREFIX) && !known.contains(name))
        {
            report.add(Problem::error(
                format!("{stray} names no listener of the app"),
                crate::suggest(stray, &known),
            ));
        }

        let mut given = |name: &str| {
            address_in(&variable(name), environment)?.map_err(|problem| report.add(problem)).ok()
        };
        for (name, address) in &mut self.listeners {
            if let Some(given) = given(name) {
                *address = given;
            }
        }
        self.admin = given("admin").or(self.admin.take());
    }

    /// The nodes whose replicas share the certificate for `domains`. There are none if this process is
    /// known to be the only replica.
    pub fn sharing(&self, domains: &Domains) -> Vec<&PeerPlan> {
        let has_them =
            |peer: &&PeerPlan| peer.domains.iter().any(|other| other.sorted() == domains.sorted());
        let nodes = Vec::from_iter(self.peers.iter().filter(has_them));
        match Vec::from_iter(nodes.iter().flat_map(|peer| &peer.dial))[..] {
            [only] if only.host().is_some_and(Host::is_loopback) => Vec::new(),
            _ => nodes,
        }
    }

    /// Whether some node hosts `component`.
    pub fn is_placed(&self, component: ComponentId) -> bool {
        self.components.contains(&component)
            || self.peers.iter().any(|peer| peer.components.contains(&component))
    }
}

/// The address in `variable`, if that is set.
fn address_in(
    variable: &str,
    environment: &BTreeMap<String, String>,
) -> Option<Result<BindAddress, Problem>> {
    let mut text = environment.get(variable)?.clone();
    if let Some(port) = environment.get("PORT") {
        text = text.replace("${PORT}", port).replace("$PORT", port);
    }
    let text = text.trim();
    let parsed =
        if text.parse::<u16>().is_ok() { format!(":{text}").parse() } else { text.parse() };
    Some(parsed.map_err(|Invalid { cause, remedy }| {
        if text.contains("PORT") {
            let message = format!("{variable} refers to PORT, which is not set");
            Problem::error(message, "set it, or write the port")
        } else {
            Problem::error(format!("{variable}: {cause}"), remedy)
        }
    }))
}

impl Deployment {
    /// The plan of the node with index `node`.
    pub fn plan(&self, node: usize, slot: Slot) -> Plan {
        let topology = &self.topology;
        let own = &topology.nodes[node];
        let port_shift = topology.port_shift(slot);
        let peers = topology.nodes.iter().zip(&self.placement).map(|(node, components)| PeerPlan {
            name: node.name.value.clone(),
            dial: node.dial.iter().map(|address| address.value.clone()).collect(),
            balancer: None,
            components: components.clone(),
            domains: node.domains().map(|domains| domains.value.clone()).collect(),
        });
        let port = own.address.port.saturating_add(port_shift);
        Plan {
            app: self.config.name.clone(),
            environment: topology.environment.clone(),
            id: topology.id.clone(),
            node: own.name.value.clone(),
            address: Some(BindAddress { port, host: topology.interface_of(own) }),
            admin: own.admin.as_ref().map(|address| address.value.clone()),
            components: self.placement[node].clone(),
            listeners: own
                .listeners
                .iter()
                .map(|(n, a)| (n.value.clone(), a.value.clone()))
                .collect(),
            listener_options: own.listener_options.clone(),
            acme: topology.acme.clone(),
            heartbeat: topology.heartbeat.clone().filter(|_| node == 0),
            leases: match &topology.leases {
                Some(url) => self.has_failover(node).then(|| LeaseKeeper::Postgres(url.clone())),
                None => self.placement[node]
                    .iter()
                    .any(|&id| self.needs_leases(id))
                    .then_some(LeaseKeeper::Platform),
            },
            tasks: Vec::new(),
            peers: peers.collect(),
            port_shift,
            slot_offset: topology.slot_offset(),
            tls: topology.tls().map(|dir| dir.node(&own.name)),
            limits: topology.limits,
            dns: topology.dns.clone(),
            singleton_guard: Vec::new(),
        }
    }

    /// The plan of a process that runs only the task with index `task`, as the operator.
    pub fn plan_for_task(&self, task: usize, slot: Slot) -> Plan {
        let calls = !self.manifest.tasks[task].dependencies.is_empty();
        Plan {
            node: NodeName::operator(),
            address: None,
            admin: None,
            components: Vec::new(),
            listeners: BTreeMap::new(),
            listener_options: BTreeMap::new(),
            heartbeat: None,
            leases: None,
            tasks: vec![task],
            tls: self.topology.tls().filter(|_| calls).map(|dir| dir.operator()),
            ..self.plan(self.node_of_task(task), slot)
        }
    }
}
