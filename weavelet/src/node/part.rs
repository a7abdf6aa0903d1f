//! One component or local value, on a node that holds it.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use weavelet_wire::peer::handshake::State;
use weaver_topology::graph;

use crate::app::PartId;
use crate::base::context::Scope;
use crate::base::error::panic_message;
use crate::base::watched::Watched;
use crate::call::Callee;
use crate::component::{self, Instance, Tenure};
use crate::{Error, Result};

pub(crate) struct HostedPart {
    pub(crate) id: PartId,
    /// What its calls see of it.
    pub(crate) callee: Arc<Callee>,
    /// `None` unless it takes turns with its other replicas.
    pub(crate) tenure: Option<Arc<Tenure>>,
    /// For each part of the app, whether this one depends on it, by any path through any node.
    dependencies: Vec<bool>,
    pub(super) lifecycle: Lifecycle,
    /// Why it is unhealthy, if it is.
    pub(super) health_error: Mutex<Option<String>>,
}

/// What a part's `start` and `run` leave for its stop.
#[derive(Default)]
pub(super) struct Lifecycle {
    /// The latest attempt to start it.
    pub(super) start: Mutex<Option<Shared<BoxFuture<'static, Result<()>>>>>,
    pub(super) instance: OnceLock<Instance>,
    pub(super) run: Mutex<Option<JoinHandle<Option<()>>>>,
    pub(super) run_phase: Mutex<Option<RunPhase>>,
    /// What its [`Shutdown`](crate::Shutdown) waits for.
    pub(super) shutdown: CancellationToken,
    pub(super) stop: Watched<StopPhase>,
}

#[derive(Clone, Copy)]
pub(super) enum RunPhase {
    /// Since then.
    Waiting(Instant),
    Standby,
    Running,
    Ended,
}

/// What the stop of a part is waiting for.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum StopPhase {
    /// The parts that depend on it, if the node is stopping at all.
    #[default]
    Dependents,
    Calls,
    StartHook,
    RunHook,
    StopHook,
    Stopped,
}

impl HostedPart {
    pub(super) fn new(
        id: PartId,
        callee: Callee,
        tenure: Option<Arc<Tenure>>,
        edges: &[Vec<PartId>],
    ) -> Self {
        Self {
            id,
            callee: Arc::new(callee),
            tenure,
            dependencies: graph::reachable(edges, edges[id].iter().copied()),
            lifecycle: Lifecycle::default(),
            health_error: Mutex::new(None),
        }
    }

    /// Its shortest name.
    pub(crate) fn label(&self) -> &'static str {
        &self.callee.origin.component
    }

    pub(crate) fn state(&self) -> State {
        self.callee.intake.state()
    }

    /// What its state would be if it needed no lease.
    pub(super) fn own_state(&self) -> State {
        self.callee.intake.own_state()
    }

    pub(super) fn depends_on(&self, other: PartId) -> bool {
        self.dependencies[other]
    }

    pub(super) fn set_run_phase(&self, phase: RunPhase) {
        *self.lifecycle.run_phase.lock() = Some(phase);
    }

    /// `None` until it has started.
    pub(super) fn instance(&self) -> Option<&Instance> {
        self.lifecycle.instance.get()
    }

    /// What its `start` has returned.
    pub(crate) fn value(&self) -> Option<component::Shared> {
        self.instance().map(|instance| Arc::clone(&instance.value))
    }

    /// Runs one of the part's hooks in its scope. A panic becomes an error.
    pub(super) async fn hook<T, F: Future<Output = Result<T>>>(
        &self,
        hook: impl FnOnce() -> F,
    ) -> Result<T> {
        let scoped = Scope::of(self.callee.origin).around(async { hook().await });
        let caught = AssertUnwindSafe(scoped).catch_unwind().await;
        caught
            .unwrap_or_else(|panic| Err(Error::msg(panic_message(&*panic)).context("it panicked")))
    }
}
