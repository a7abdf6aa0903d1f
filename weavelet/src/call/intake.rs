//! Whether a component takes calls, and which of them its stop must wait for.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use weavelet_wire::handshake::State;

use crate::policy::{self, Allowance, Budget, Limit, Overload, Permit, Refusal, StreamPermit};
use crate::{RemoteError, RemoteErrorKind};

pub(crate) struct Intake {
    state: AtomicU8,
    /// Local calls go on during a drain, until this is set.
    stopped: AtomicBool,
    /// Remote and detached calls. Other local calls end before their callers have stopped.
    calls: TaskTracker,
    /// All components of a node share it.
    budget: Arc<Budget>,
    methods: Box<[Mutex<Overload>]>,
}

impl Intake {
    pub(crate) fn new(budget: Arc<Budget>, methods: usize) -> Self {
        let (state, stopped) = (AtomicU8::new(State::Starting as u8), AtomicBool::new(false));
        let methods = (0..methods).map(|_| Mutex::default()).collect();
        Self { state, stopped, calls: TaskTracker::new(), budget, methods }
    }

    pub(crate) fn state(&self) -> State {
        State::from_byte(self.state.load(SeqCst))
    }

    #[inline]
    pub(super) fn is_unhealthy(&self) -> bool {
        self.state.load(Relaxed) == State::Unhealthy as u8
    }

    pub(crate) fn set_state(&self, state: State) {
        self.state.store(state as u8, SeqCst);
    }

    /// Admits no more calls, and waits for those under way.
    pub(crate) async fn drain(&self) {
        self.calls.close();
        self.calls.wait().await;
    }

    /// Refuses local calls too.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Fails for a `Ref` that some task has kept beyond its owner's stop.
    #[inline]
    pub(super) fn check_running(&self) -> Result<(), RemoteError> {
        if self.stopped.load(Relaxed) { Err(stopped()) } else { Ok(()) }
    }

    pub(super) fn count_call(&self) -> TaskTrackerToken {
        self.calls.token()
    }

    pub(super) fn admit_streams(&self) -> Result<StreamPermit, Refusal> {
        self.budget.take_stream().map_err(Refusal::Overloaded)
    }

    pub(super) fn admit(
        &self,
        timed_method: Option<usize>,
        bytes: usize,
        allowance: Allowance,
    ) -> Result<Permit, Refusal> {
        // The tracker keeps its count and this flag in one atomic, which orders the two.
        let state = if self.calls.is_closed() { State::Draining } else { self.state() };
        let (permit, now) = (policy::admit(state, &self.budget, bytes)?, Instant::now().into_std());
        let is_admitted =
            timed_method.is_none_or(|method| self.methods[method].lock().admit(allowance, now));
        is_admitted.then_some(permit).ok_or(Refusal::Overloaded(Limit::Capacity))
    }

    pub(super) fn end(
        &self,
        method: usize,
        allowance: Allowance,
        answered: Option<std::time::Instant>,
    ) {
        self.methods[method].lock().end(allowance, answered);
    }
}

#[cold]
pub(super) fn stopped() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::Unavailable, "the component has stopped")
}
