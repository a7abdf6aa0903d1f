//! One node: the parts that it holds, from their start to their stop.
//!
//! A node knows nothing of signals or of sockets to peers, so that a process, a test and a
//! simulation can each run one.

mod health;
mod start;
mod status;
mod stop;
mod supply;
mod unit;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use weavelet_wire::control::Unreachable;
use weavelet_wire::handshake::{Identity, PROTOCOL, State};
use weaver_topology::settings::Settings;
use weaver_topology::{ComponentId, Plan};

use crate::app::{Assembly, PartId};
use crate::call::Transport;
use crate::component::Door;
use crate::context::Origin;
use crate::watched::Watched;
use crate::{NodeInfo, Result};

pub(crate) use status::hostname;
pub(crate) use supply::EXTERNAL;
pub(crate) use unit::{Busy, Unit};

/// The way to components that a node does not host.
pub(crate) trait Network: Send + Sync {
    /// `None` if no node hosts the component.
    fn transport(&self, component: ComponentId) -> Option<Arc<dyn Transport>>;

    fn unreachable(&self) -> Vec<Unreachable>;
}

/// What a node is made from.
pub(crate) struct Setup {
    pub(crate) plan: Plan,
    pub(crate) assembly: Arc<Assembly>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) listeners: BTreeMap<String, Arc<Door>>,
    pub(crate) state_dir: PathBuf,
    /// False while another release is live.
    pub(crate) live: bool,
    /// Whether a singleton's `run` must first have the lock that all processes on the host share.
    pub(crate) locks_singletons: bool,
}

impl Setup {
    /// For a node with no sockets of its own.
    pub(crate) fn plain(
        assembly: &Arc<Assembly>,
        settings: &Arc<Settings>,
        plan: Plan,
        network: Arc<dyn Network>,
        state_dir: &Path,
    ) -> Self {
        let (assembly, settings, state_dir) =
            (Arc::clone(assembly), Arc::clone(settings), state_dir.to_owned());
        Self {
            plan,
            assembly,
            settings,
            network,
            listeners: BTreeMap::new(),
            state_dir,
            live: true,
            locks_singletons: false,
        }
    }
}

pub(crate) struct Node {
    pub(crate) plan: Plan,
    pub(crate) assembly: Arc<Assembly>,
    settings: Arc<Settings>,
    network: Arc<dyn Network>,
    pub(crate) listeners: BTreeMap<String, Arc<Door>>,
    locks_singletons: bool,
    pub(crate) info: NodeInfo,
    /// Tells this node from every other, and from its own restarts.
    pub(crate) incarnation: u64,
    born: Instant,
    /// By [`PartId`]; `None` for a part that is elsewhere.
    units: Vec<Option<Arc<Unit>>>,
    pub(crate) progress: Watched<Progress>,
    /// Ends the `start` of every part that is starting, or would.
    no_more_starts: CancellationToken,
    /// Fires when the node is given up, and ends every task that it still has.
    abandoned: CancellationToken,
}

#[derive(Default)]
pub(crate) struct Progress {
    /// Rises whenever a component's state changes.
    pub(crate) version: u64,
    started: bool,
    draining: bool,
    live: bool,
    /// Set when `Main::run` has returned, or any `run` has failed.
    ended: Option<Result<()>>,
}

pub(crate) fn identity(plan: &Plan) -> Identity {
    Identity {
        protocol: PROTOCOL,
        app: plan.app.clone(),
        id: plan.id.clone(),
        node: plan.node.clone(),
    }
}

pub(crate) fn origin(plan: &Plan) -> &'static Origin {
    let (app, deployment, node) = (plan.app.clone(), plan.id.to_string(), plan.node.to_string());
    Origin { app, deployment, node, component: String::new() }.intern()
}

impl Node {
    pub(crate) fn new(setup: Setup) -> Arc<Self> {
        let Setup {
            plan,
            assembly,
            settings,
            network,
            listeners,
            state_dir,
            live,
            locks_singletons,
        } = setup;
        let info = NodeInfo { origin: origin(&plan), state_dir: Arc::new(state_dir) };
        Arc::new_cyclic(|node| {
            let held = assembly.held_for(&plan.components).into_iter().enumerate();
            let unit = |id| Arc::new(Unit::new(id, &assembly, &plan, info.origin, node.clone()));
            Self {
                units: held.map(|(id, held)| held.then(|| unit(id))).collect(),
                incarnation: fastrand::u64(..),
                born: Instant::now(),
                progress: Watched::new(Progress { live, ..Progress::default() }),
                no_more_starts: CancellationToken::new(),
                abandoned: CancellationToken::new(),
                plan,
                assembly,
                settings,
                network,
                listeners,
                locks_singletons,
                info,
            }
        })
    }

    pub(crate) fn unit(&self, id: PartId) -> Option<&Arc<Unit>> {
        self.units.get(id)?.as_ref()
    }

    /// The hosted components, in the plan's order.
    pub(crate) fn components(&self) -> impl Iterator<Item = &Arc<Unit>> {
        self.plan.components.iter().filter_map(|&id| self.unit(id))
    }

    pub(crate) fn is_live(&self) -> bool {
        self.progress.read(|progress| progress.live)
    }

    /// Lets listeners accept and singletons run, or makes listeners wait again.
    pub(crate) fn set_live(&self, live: bool) {
        self.listeners.values().for_each(|door| door.set_paused(!live));
        self.progress.change(|progress| {
            progress.live = live;
            progress.version += 1;
        });
    }

    /// Waits until `Main::run` has returned, or any `run` has failed.
    pub(crate) async fn ended(&self) {
        self.progress.until(|progress| progress.ended.is_some()).await;
    }

    /// How it has ended, if it has.
    pub(crate) fn ending(&self) -> Option<Result<()>> {
        self.progress.read(|progress| progress.ended.clone())
    }

    /// Changes a component's state. Once the node drains, nothing makes one ready again.
    fn publish(&self, unit: &Unit, state: State) {
        self.progress.change(|progress| {
            if !progress.draining || matches!(state, State::Finishing | State::Draining) {
                unit.set_state(state);
                progress.version += 1;
            }
        });
    }

    /// Spawns a task that ends when the node is abandoned.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        tokio::spawn(self.abandoned.clone().run_until_cancelled_owned(task))
    }

    /// Ends all the node's tasks where they stand, as a crash would.
    pub(crate) fn abandon(&self) {
        self.abandoned.cancel();
        self.listeners.values().for_each(|door| door.close());
    }
}
