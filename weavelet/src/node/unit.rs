//! One part, as a node holds it.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use weavelet_wire::handshake::State;
use weaver_topology::{ByteSize, Plan, graph};

use super::Node;
use crate::app::{Assembly, PartId};
use crate::component::Instance;
use crate::context::{Origin, Scope};
use crate::error::panic_message;
use crate::intercept::{Chain, Side};
use crate::watched::Watched;
use crate::{Error, RemoteError, RemoteErrorKind, Result};

pub(crate) struct Unit {
    pub(crate) id: PartId,
    pub(crate) origin: &'static Origin,
    /// Those of the serving side.
    pub(crate) interceptors: Chain,
    pub(crate) max_message: ByteSize,
    /// For each part, whether this one depends on it, by any path through any node.
    pub(super) below: Vec<bool>,
    node: Weak<Node>,
    pub(super) instance: OnceLock<Instance>,
    /// The latest attempt to start it.
    pub(super) attempt: Mutex<Option<Shared<BoxFuture<'static, Result<()>>>>>,
    pub(super) run: Mutex<Option<tokio::task::JoinHandle<Option<()>>>>,
    pub(super) health_error: Mutex<Option<String>>,
    pub(super) shutdown: CancellationToken,
    /// What its stop is waiting for, to be named if time runs out; `None` once it has stopped.
    pub(super) awaiting: Watched<Option<&'static str>>,
    state: AtomicU8,
    pub(super) stopped: AtomicBool,
    /// How many calls are running that the stop of its local callers does not cover.
    busy: AtomicUsize,
    idle: Notify,
}

/// Keeps a unit from stopping.
pub(crate) struct Busy(Arc<Unit>);

impl Unit {
    pub(super) fn new(
        id: PartId,
        assembly: &Assembly,
        plan: &Plan,
        origin: &Origin,
        node: Weak<Node>,
    ) -> Self {
        Self {
            id,
            origin: origin.of_component(&assembly.parts[id].label),
            interceptors: assembly.interceptors(Side::Serving, id),
            max_message: plan.limits.max_message,
            below: graph::reachable(&assembly.edges, assembly.edges[id].iter().copied()),
            node,
            instance: OnceLock::new(),
            attempt: Mutex::new(None),
            run: Mutex::new(None),
            health_error: Mutex::new(None),
            shutdown: CancellationToken::new(),
            awaiting: Watched::new(Some("")),
            state: AtomicU8::new(State::Starting as u8),
            stopped: AtomicBool::new(false),
            busy: AtomicUsize::new(0),
            idle: Notify::new(),
        }
    }

    pub(crate) fn state(&self) -> State {
        State::from_byte(self.state.load(SeqCst))
    }

    pub(super) fn set_state(&self, state: State) {
        self.state.store(state as u8, SeqCst);
    }

    /// Fails for a `Ref` that some task has kept beyond its owner's stop.
    #[inline]
    pub(crate) fn check_running(&self) -> Result<(), RemoteError> {
        if self.stopped.load(Relaxed) { Err(stopped()) } else { Ok(()) }
    }

    /// The instance, which is started first if it is lazy.
    pub(crate) async fn instance(&self) -> Result<&Instance, RemoteError> {
        if let Some(instance) = self.instance.get() {
            return Ok(instance);
        }
        let started = self.node.upgrade().ok_or_else(stopped)?.ensure_started(self.id);
        started.await.map_err(|error| RemoteError::refused(RemoteErrorKind::Unavailable, error))?;
        self.instance.get().ok_or_else(stopped)
    }

    pub(crate) fn busy(self: &Arc<Self>) -> Busy {
        self.busy.fetch_add(1, SeqCst);
        Busy(Arc::clone(self))
    }

    /// Lets a remote call in, if the component takes them.
    pub(crate) fn admit(self: &Arc<Self>) -> Option<Busy> {
        // Counting first means that a drain either sees this call, or is seen by it.
        Some(self.busy()).filter(|_| self.state().takes_calls())
    }

    pub(super) async fn idle(&self) {
        loop {
            let idle = self.idle.notified();
            if self.busy.load(SeqCst) == 0 {
                return;
            }
            idle.await;
        }
    }

    /// Runs one of the part's hooks in its scope. A panic becomes an error.
    pub(super) async fn hook<T, F: Future<Output = Result<T>>>(
        &self,
        hook: impl FnOnce() -> F,
    ) -> Result<T> {
        let caught =
            AssertUnwindSafe(Scope::of(self.origin).around(async { hook().await })).catch_unwind();
        caught
            .await
            .unwrap_or_else(|panic| Err(Error::msg(panic_message(&*panic)).context("it panicked")))
    }
}

#[cold]
fn stopped() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::Unavailable, "the component has stopped")
}

impl Busy {
    pub(crate) fn unit(&self) -> &Unit {
        &self.0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        if self.0.busy.fetch_sub(1, SeqCst) == 1 && self.0.state() == State::Draining {
            self.0.idle.notify_waiters();
        }
    }
}
