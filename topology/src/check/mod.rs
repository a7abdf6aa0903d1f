//! Holds the two files against the app's manifest.

mod listeners;
mod placement;
mod tasks;
mod tls;

use crate::config::Config;
use crate::manifest::{ComponentId, Manifest};
use crate::report::Report;
use crate::topology::Topology;

pub use tls::Keys;

/// Whose private files must be present. A host holds only the keys and secrets of its own nodes.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Scope {
    /// The files of every node: the operator's machine.
    Everything,
    /// The files of the nodes with these indices, which are about to run here.
    Nodes(Vec<usize>),
}

impl Scope {
    fn includes(&self, node: usize) -> bool {
        match self {
            Self::Everything => true,
            Self::Nodes(nodes) => nodes.contains(&node),
        }
    }
}

/// An app on a topology.
#[derive(Clone)]
pub struct Deployment {
    /// `weaver.toml`.
    pub config: Config,
    /// `topology.toml`.
    pub topology: Topology,
    /// The app's components.
    pub manifest: Manifest,
    /// For each node, the components that it hosts.
    pub placement: Vec<Vec<ComponentId>>,
}

impl Deployment {
    /// Applies every rule that joins the three. The result is sound only if `report` has no errors.
    pub fn check(
        mut config: Config,
        topology: Topology,
        manifest: Manifest,
        scope: &Scope,
        report: &mut Report,
    ) -> Self {
        config.secrets.clone_from(&manifest.secrets);
        let placement = placement::resolve(&topology, &manifest, report);
        let deployment = Self { config, topology, manifest, placement };
        placement::check(&deployment, report);
        listeners::check(&deployment, report);
        tasks::check(&deployment, report);
        tls::check(&deployment.topology, scope, report);
        // On a host, a deployer may have put them elsewhere.
        let config = &deployment.config;
        let is_source = *scope == Scope::Everything;
        for path in
            config.files.iter().filter(|path| is_source && !config.dir().join(&path.value).exists())
        {
            let message = format!("{} does not exist", config.dir().join(&path.value).display());
            report.add(path.place.error(message, "put it there, or take it out of `files`"));
        }
        deployment
    }

    /// What its units, user, directories and objects are named after.
    pub fn name(&self) -> String {
        self.topology.deployment_name(&self.config.name)
    }

    /// The indices of the nodes that host `component`.
    pub fn hosts_of(&self, component: ComponentId) -> impl Iterator<Item = usize> {
        (0..self.placement.len()).filter(move |&node| self.placement[node].contains(&component))
    }

    /// All that deployers ship privately, besides `weaver.toml` and the nodes' own keys.
    pub fn private_files(&self) -> impl Iterator<Item = crate::PrivateFile> {
        self.config.private_files().chain(self.topology.private_files())
    }

    /// Whether the node with index `node` may read what is passed as this credential.
    pub fn reads(&self, node: usize, credential: &str) -> bool {
        let mut hosted = self.placement[node].iter().map(|&id| &self.manifest.components[id]);
        let heartbeat = self.topology.heartbeat.as_ref().filter(|_| node == 0);
        let leases = self.topology.leases.as_ref().filter(|_| self.has_failover(node));
        let mut urls = heartbeat.map(|url| &url.0).into_iter().chain(leases.map(|url| &url.0));
        let node = &self.topology.nodes[node];
        let roots = self.topology.acme.ca.iter().filter(|_| node.domains().next().is_some());
        let mut listeners = node.certificate_files().flat_map(|(_, tls)| tls.files()).chain(roots);
        credential == crate::credential::ENV_FILE
            || urls.any(|url| url.credential().is_some_and(|name| name == credential))
            || listeners.any(|file| file.credential == credential)
            || hosted.any(|component| component.credentials.iter().any(|name| name == credential))
    }

    /// The same for the task with index `task`.
    pub fn task_reads(&self, task: usize, credential: &str) -> bool {
        credential == crate::credential::ENV_FILE
            || self.manifest.tasks[task].credentials.iter().any(|name| name == credential)
    }

    /// Whether the hosts of `node` need the credential: for the node, for a release task in its place, or
    /// for a task that it lists.
    pub fn host_needs(&self, node: usize, credential: &str) -> bool {
        let listed = &self.topology.nodes[node].tasks;
        let mut tasks = (0..self.manifest.tasks.len()).filter(|&task| {
            let info = &self.manifest.tasks[task];
            self.node_of_task(task) == node
                && (info.is_release || listed.iter().any(|name| name.value == info.name))
        });
        self.reads(node, credential) || tasks.any(|task| self.task_reads(task, credential))
    }

    /// The index of the node in whose place the task runs.
    pub fn node_of_task(&self, task: usize) -> usize {
        let is_it = |name: &crate::Located<String>| name.value == self.manifest.tasks[task].name;
        self.topology.nodes.iter().position(|node| node.tasks.iter().any(is_it)).unwrap_or(0)
    }

    /// For each node, the nodes that it calls.
    pub fn node_edges(&self) -> Vec<Vec<usize>> {
        let hosts: Vec<Vec<usize>> =
            (0..self.manifest.components.len()).map(|id| self.hosts_of(id).collect()).collect();
        let callees = |hosted: &Vec<ComponentId>| {
            let needed = hosted.iter().flat_map(|&id| &self.manifest.components[id].dependencies);
            needed
                .filter(|d| !hosted.contains(&d.component))
                .flat_map(|d| hosts[d.component].clone())
                .collect()
        };
        self.placement.iter().map(callees).collect()
    }

    /// Whether the node with this index hosts a singleton.
    pub fn has_singleton(&self, node: usize) -> bool {
        self.placement[node].iter().any(|&id| self.manifest.components[id].singleton)
    }

    /// Whether it hosts one with `failover`.
    pub fn has_failover(&self, node: usize) -> bool {
        self.placement[node].iter().any(|&id| self.manifest.components[id].failover)
    }

    /// Whether it hosts one without, and so can have only one replica.
    pub fn must_be_alone(&self, node: usize) -> bool {
        let mut hosted = self.placement[node].iter().map(|&id| &self.manifest.components[id]);
        hosted.any(|component| component.singleton && !component.failover)
    }

    /// How many replicas the topology gives `component`.
    pub(crate) fn replicas_of(&self, component: ComponentId) -> usize {
        self.hosts_of(component).map(|node| self.topology.nodes[node].replicas()).sum()
    }

    /// Whether `component` has `failover`, and may have several replicas.
    pub(crate) fn needs_leases(&self, component: ComponentId) -> bool {
        let mut addresses =
            self.hosts_of(component).flat_map(|node| &self.topology.nodes[node].dial);
        self.manifest.components[component].failover
            && (self.replicas_of(component) > 1
                || addresses.any(|dial| matches!(dial.value, crate::DialAddress::Srv(_))))
    }

    /// For each node, how far down the app's calls begin there: 0 for the outermost callers.
    ///
    /// Stopping nodes in rising order lets callers finish before their callees go. Among nodes that
    /// call each other, the one with a listener is first.
    pub fn stop_order(&self) -> Vec<usize> {
        let mut callers = vec![Vec::new(); self.placement.len()];
        let edges = self.node_edges();
        for (node, callees) in edges.iter().enumerate() {
            let is_entry = |&callee: &usize| {
                !self.topology.nodes[callee].listeners.is_empty()
                    && crate::graph::reachable(&edges, [callee])[node]
            };
            callees
                .iter()
                .filter(|callee| !is_entry(callee))
                .for_each(|&callee| callers[callee].push(node));
        }
        crate::graph::levels(&callers).0
    }
}

impl Config {
    /// Applies the rules that join `weaver.toml` and the app, and returns the `colocate` groups.
    pub fn check(&self, manifest: &Manifest, report: &mut Report) -> Vec<Vec<ComponentId>> {
        let listeners: Vec<&str> = manifest.listeners().map(|(name, _)| name).collect();
        for section in [&self.single, &self.multi, &self.ssh] {
            section.check(&listeners, report);
        }
        let mut grouped = Vec::new();
        let mut groups = Vec::new();
        for names in &self.colocate {
            let first = grouped.len();
            for name in names {
                let Some(id) = manifest.resolve(name, report) else { continue };
                if grouped.contains(&id) {
                    let message = format!("`{}` stands in `colocate` twice", name.value);
                    report.add(name.place.error(message, "list it once, merging its groups"));
                } else {
                    grouped.push(id);
                }
            }
            groups.push(grouped[first..].to_vec());
        }
        groups
    }
}

impl Topology {
    /// The rules of [`Deployment::check`] that hold whatever the app is.
    pub fn check_without_app(&self, scope: &Scope, report: &mut Report) {
        tls::check(self, scope, report);
    }
}
