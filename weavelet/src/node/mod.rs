//! One node: the parts that it holds, from their start to their stop.
//!
//! A node knows nothing of signals or of sockets to peers, so that a process, a test and a
//! simulation can each run one.

mod concerns;
mod graph;
mod health;
mod lease;
mod part;
mod progress;
mod release;
mod report;
mod run;
mod spawner;
mod start;
mod status;
mod stop;
mod supply;
mod task;
mod terms;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use weavelet_wire::operator::control::{Ejected, Unreachable};
use weavelet_wire::operator::rollout::LiveFile;
use weaver_topology::{ComponentId, Plan};

use crate::NodeInfo;
use crate::app::{AppSettings, Assembly};
use crate::base::watched::Watched;
use crate::call::{Edge, Transport};
use crate::listener::Acceptor;
use crate::policy::Restarts;
use graph::Graph;
use progress::Progress;
use release::Release;
use spawner::Spawner;
use supply::Supplier;

pub(crate) use concerns::STUCK;
pub(crate) use graph::{identity, origin};
pub(crate) use lease::LeaseStore;
pub(crate) use part::HostedPart;
pub(crate) use status::Incarnation;
pub(crate) use stop::OVERTIME;
pub(crate) use supply::EXTERNAL;

/// The way to components that a node does not host.
pub(crate) trait Network: Send + Sync {
    /// `None` if no node hosts the component.
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>>;

    /// The way to the other replicas of a component that is hosted here, if there may be any.
    fn standby(&self, _: ComponentId) -> Option<Arc<dyn Transport>> {
        None
    }

    /// Ends once each peer has had its first try, or has been silent for too long.
    fn settled(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    fn unreachable(&self) -> Vec<Unreachable>;

    fn ejected(&self) -> Vec<Ejected> {
        Vec::new()
    }

    /// The components of which no replica is connected.
    fn lacking(&self) -> Vec<ComponentId> {
        Vec::new()
    }
}

/// What a node is made from.
pub(crate) struct Setup {
    pub(crate) plan: Plan,
    pub(crate) assembly: Arc<Assembly>,
    pub(crate) settings: Arc<AppSettings>,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) incarnation: Incarnation,
    /// Where it listens for peers.
    pub(crate) address: Option<SocketAddr>,
    pub(crate) listeners: BTreeMap<String, Arc<Acceptor>>,
    pub(crate) state_dir: PathBuf,
    /// `None` for a node that shares its sockets with no other release.
    pub(crate) live_file: Option<LiveFile>,
    /// Whether a singleton's `run` must first have the lock that all processes on the host share.
    pub(crate) locks_singletons: bool,
}

impl Setup {
    /// For a node with no sockets of its own.
    pub(crate) fn plain(
        assembly: &Arc<Assembly>,
        settings: &Arc<AppSettings>,
        plan: Plan,
        network: Arc<dyn Network>,
        state_dir: &Path,
    ) -> Self {
        Self {
            plan,
            assembly: Arc::clone(assembly),
            settings: Arc::clone(settings),
            network,
            incarnation: Incarnation::new(),
            address: None,
            listeners: BTreeMap::new(),
            state_dir: state_dir.to_owned(),
            live_file: None,
            locks_singletons: false,
        }
    }
}

pub(crate) struct Node {
    /// What it holds.
    pub(crate) graph: Graph,
    /// What it gives to each `start`.
    supplier: Supplier,
    /// How far it has come.
    pub(crate) progress: Progress,
    pub(crate) release: Watched<Release>,
    pub(crate) spawner: Spawner,
    pub(crate) incarnation: Incarnation,
    vitals: report::Vitals,
    restarts: Mutex<Restarts>,
    locks_singletons: bool,
}

impl Node {
    pub(crate) fn new(setup: Setup) -> Arc<Self> {
        let Setup { plan, assembly, settings, network, listeners, state_dir, .. } = setup;
        let info = NodeInfo { origin: origin(&plan), state_dir: Arc::new(state_dir) };
        Arc::new_cyclic(|node| Self {
            graph: Graph::new(plan, assembly, setup.address, &setup.incarnation, |id| {
                start::on_first_call(node, id)
            }),
            supplier: Supplier {
                runtime: tokio::runtime::Handle::try_current().ok(),
                settings,
                network,
                listeners,
                info,
                schedules: Default::default(),
                release: release::for_components(node),
            },
            progress: Progress::default(),
            release: Watched::new(Release::new(setup.live_file)),
            spawner: Spawner::default(),
            incarnation: setup.incarnation,
            vitals: report::Vitals::default(),
            restarts: Mutex::default(),
            locks_singletons: setup.locks_singletons,
        })
    }

    pub(crate) fn listeners(&self) -> &BTreeMap<String, Arc<Acceptor>> {
        &self.supplier.listeners
    }

    /// The way from outside the app to `callee`; `None` if no node hosts that.
    pub(crate) fn edge(&self, callee: ComponentId) -> Option<Arc<Edge>> {
        self.supplier.edge(&self.graph, None, callee)
    }

    /// The schedule called `name` or `Component.name`, once its component has begun to start.
    pub(crate) fn schedule(&self, name: &str) -> Option<crate::Schedule> {
        self.schedules().into_iter().find(|schedule| schedule.is_called(name))
    }

    pub(crate) fn schedules(&self) -> Vec<crate::Schedule> {
        self.supplier.schedules.lock().clone()
    }

    /// The names of the components that it calls, and of which it reaches no replica.
    pub(crate) fn lacking(&self) -> Vec<String> {
        let lacking = self.supplier.network.lacking().into_iter();
        lacking.map(|id| self.graph.label(id).to_owned()).collect()
    }

    /// False while another release accepts from its listeners.
    pub(crate) fn is_live(&self) -> bool {
        self.release.read(|release| release.is_live(&self.graph.plan))
    }

    /// Ends all the node's tasks where they stand, as a crash would.
    pub(crate) fn abandon(&self) {
        self.spawner.abort_all();
        self.listeners().values().for_each(|acceptor| acceptor.close());
    }
}
