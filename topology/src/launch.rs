//! How the `weaver` command and an app's binary talk.
//!
//! The command first searches the binary for [`marker`], so that no other program is ever run.
//! It then starts the binary with a [`Launch`] in the environment. Only paths are passed: the app
//! reads the files with this same crate, so no secret is copied and no size limit applies.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::check::{Deployment, Scope};
use crate::config::Config;
use crate::manifest::Manifest;
use crate::name::DeploymentId;
use crate::plan::Plan;
use crate::report::Report;
use crate::settings::{SettingsFile, Shown};
use crate::topology::{Slot, TlsDir, Topology};

/// The version of this module's formats. A field with a default can be added without raising it.
pub const VERSION: u8 = 1;

/// The variable that holds a [`Launch`], as JSON.
pub const VARIABLE: &str = "WEAVER_LAUNCH";

/// Starts the line of an app's stdout that holds its [`Inspection`], as JSON.
pub const INSPECTION_PREFIX: &str = "weavelet-inspection: ";

/// Starts the line of a supervised node's stdout that says it is ready. Its [`Addresses`] follow,
/// as JSON.
pub const READY_PREFIX: &str = "weavelet-ready: ";

/// Where a node that has started is listening.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Addresses {
    /// Where its peers call it. In JSON it has the one name that no listener can have.
    #[serde(rename = "", default, skip_serializing_if = "Option::is_none")]
    pub peers: Option<SocketAddr>,
    /// Its listeners, by name.
    #[serde(flatten)]
    pub listeners: BTreeMap<String, SocketAddr>,
}

/// The bytes that mark a weavelet app, ending in its [`VERSION`].
///
/// They are stored backwards, or `weaver` would find them in itself. An app evaluates this at
/// compile time; the command must do so at run time.
pub const fn marker(backwards: &[u8; 24], version: u8) -> [u8; 25] {
    let mut marker = [version; 25];
    let mut i = 0;
    while i < 24 {
        marker[i] = backwards[23 - i];
        i += 1;
    }
    marker
}

/// The first argument of [`marker`].
pub const MARKER_BACKWARDS: &[u8; 24] = b":hcnual ppa televaew\xf7\x9e\x01\xb5";

/// What `weaver` asks of an app.
#[derive(Debug, Serialize, Deserialize)]
pub struct Launch {
    /// The process that wrote this: the app itself after `execve`, or its parent. Processes that
    /// the app starts inherit the variable, and must not take it to mean them.
    pub author: u32,
    /// The path of `weaver.toml`.
    pub config: PathBuf,
    /// The node to run; without one, the app prints its [`Inspection`] and exits.
    pub node: Option<NodeLaunch>,
    /// For an inspection: whether secrets kept in files must be readable.
    pub check_secrets: bool,
    /// What is laid over `weaver.toml`.
    pub layers: Layers,
}

/// Settings beyond those of `weaver.toml` and the variables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Layers {
    /// For an inspection. A node finds them in its topology.
    pub files: Vec<SettingsFile>,
    /// From `--set`.
    pub flags: Vec<(String, String)>,
    /// For an inspection: whether to list the settings.
    pub are_shown: bool,
}

impl Layers {
    /// Reads `weaver.toml`, with these over it.
    pub fn read(&self, path: &std::path::Path, report: &mut Report) -> Option<Config> {
        let mut config = Config::read(path, report)?;
        config.lay(&self.files, report);
        (config.flags, config.shows_settings) = (self.flags.clone(), self.are_shown);
        Some(config)
    }
}

/// Which node to run, and how.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeLaunch {
    /// The path of the topology.
    pub topology: PathBuf,
    /// The node's name.
    pub name: String,
    /// What the command line changes about the topology.
    pub overrides: Overrides,
    /// A file that names the live release. Unless a line is this node's id, listeners and
    /// singletons wait.
    pub live_file: Option<PathBuf>,
    /// Whether `weaver up` watches over the node. It then announces that it is ready on stdout,
    /// and stops when stdin closes, so that it outlives no supervisor.
    pub supervised: bool,
    /// Listening sockets that the process has inherited: a listener's name and its descriptor.
    pub sockets: Vec<(String, i32)>,
    /// A task to run in the node's place.
    pub task: Option<TaskLaunch>,
    /// For each node, a load balancer in front of its replicas' `admin` addresses.
    pub balancers: Vec<(String, String)>,
    /// Where the replicas of nodes are reached, in place of all dial addresses.
    pub tunnels: Vec<(String, SocketAddr)>,
    /// A program and its arguments. It gets a singleton's name too, and ends when that may run.
    pub singleton_guard: Vec<String>,
}

/// Which task to run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TaskLaunch {
    /// Its name.
    pub name: String,
    /// What the operator gives it.
    pub args: Vec<String>,
}

/// What the command line changes about a topology.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Overrides {
    /// Replaces the topology's id.
    pub id: Option<DeploymentId>,
    /// The slot, if the deployment uses both.
    pub slot: Option<Slot>,
    /// Replaces `tls.dir`, turning TLS on.
    pub tls_dir: Option<PathBuf>,
}

impl Overrides {
    /// Reads a topology, as changed by these.
    pub fn read(&self, path: &std::path::Path, report: &mut Report) -> Option<Topology> {
        let mut topology = Topology::read(path, report)?;
        if let Some(id) = &self.id {
            topology.id = id.clone();
        }
        if let Some(dir) = &self.tls_dir {
            topology.set_tls_dir(TlsDir(dir.clone()));
        }
        topology.check_slots(self.slot.is_some(), report);
        Some(topology)
    }
}

impl NodeLaunch {
    /// Checks the whole deployment and finds this node in it. Both `weaver exec` and the app do so.
    pub fn check(
        &self,
        topology: Topology,
        app: Option<(Config, Manifest)>,
        report: &mut Report,
    ) -> Option<(Deployment, usize)> {
        let node = topology.find_node(&self.name).map_err(|problem| report.add(problem)).ok();
        let scope = Scope::Nodes(node.into_iter().filter(|_| self.task.is_none()).collect());
        let Some((config, manifest)) = app else {
            topology.check_without_app(&scope, report);
            return None;
        };
        Some((Deployment::check(config, topology, manifest, &scope, report), node?))
    }

    /// Adds to `plan` what only the command line knows.
    pub fn complete(&self, plan: &mut Plan) {
        plan.singleton_guard.clone_from(&self.singleton_guard);
        if !self.singleton_guard.is_empty() {
            plan.leases = Some(crate::LeaseKeeper::Platform);
        }
        for peer in &mut plan.peers {
            let balancer = self.balancers.iter().find(|(node, _)| node == peer.name.as_str());
            peer.balancer = balancer.and_then(|(_, address)| address.parse().ok());
            if !self.tunnels.is_empty() {
                let own = self.tunnels.iter().filter(|(node, _)| node == peer.name.as_str());
                peer.dial = own.map(|&(_, address)| address.into()).collect();
            }
        }
    }
}

/// An app's account of itself under a given `weaver.toml`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Inspection {
    /// Its components.
    pub manifest: Manifest,
    /// What is wrong with its graph or its settings.
    pub report: Report,
    /// Empty unless they were asked for.
    pub settings: Vec<Shown>,
}
