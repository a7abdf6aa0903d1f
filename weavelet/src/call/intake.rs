//! Whether a component takes calls, and which of them its stop must wait for.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use weavelet_wire::peer::handshake::State;

use super::MethodSpec;
use crate::policy::{
    self, Allowance, Budget, Entry, Limit, Overload, Permit, Refusal, Shift, StreamPermit,
};
use crate::{RemoteError, RemoteErrorKind};

pub(crate) struct Intake {
    state: AtomicU8,
    /// For a singleton that fails over: until when it may take calls, if it may.
    turn: Option<Mutex<Option<Instant>>>,
    /// Local calls go on during a drain, until this is set.
    stopped: AtomicBool,
    /// Remote and detached calls. Other local calls end before their callers have stopped.
    calls: TaskTracker,
    /// All components of a node share it.
    budget: Arc<Budget>,
    /// Each with its name, as `Component.method`.
    methods: Box<[(String, Mutex<Overload>)]>,
}

impl Intake {
    pub(crate) fn new(
        budget: Arc<Budget>,
        component: &str,
        methods: &[MethodSpec],
        is_leased: bool,
    ) -> Self {
        let state = AtomicU8::new(State::Starting as u8);
        let stopped = AtomicBool::new(false);
        let methods = methods
            .iter()
            .map(|spec| (format!("{component}.{}", spec.name), Mutex::default()))
            .collect();
        Self {
            state,
            turn: is_leased.then(Mutex::default),
            stopped,
            calls: TaskTracker::new(),
            budget,
            methods,
        }
    }

    /// It asks the clock each time, since a process that was frozen cannot know that in any other way.
    pub(crate) fn state(&self) -> State {
        let is_over =
            |turn: &Mutex<Option<Instant>>| turn.lock().is_none_or(|end| end <= Instant::now());
        match self.own_state() {
            state if state.takes_calls() && self.turn.as_ref().is_some_and(is_over) => {
                State::Standby
            }
            state => state,
        }
    }

    /// What its state would be if it needed no lease.
    pub(crate) fn own_state(&self) -> State {
        State::from_byte(self.state.load(SeqCst))
    }

    pub(crate) fn take_calls_until(&self, end: Option<Instant>) {
        self.turn.iter().for_each(|turn| *turn.lock() = end);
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
    ) -> Result<(Permit, Option<Entry>), Refusal> {
        // The tracker keeps its count and this flag in one atomic, which orders the two.
        let state = if self.calls.is_closed() { State::Draining } else { self.state() };
        let permit = policy::admit(state, &self.budget, bytes)?;
        let admit = |method| {
            let entry = self.with_load(method, |load, now| load.admit(allowance, now));
            entry.ok_or(Refusal::Overloaded(Limit::Capacity))
        };
        Ok((permit, timed_method.map(admit).transpose()?))
    }

    pub(super) fn end(&self, method: usize, entry: Entry, is_answered: bool) {
        self.with_load(method, |load, now| load.end(entry, is_answered, now));
    }

    fn with_load<T>(
        &self,
        method: usize,
        change: impl FnOnce(&mut Overload, std::time::Instant) -> T,
    ) -> T {
        let (name, load) = &self.methods[method];
        let load = &mut *load.lock();
        let result = change(load, Instant::now().into_std());
        report_shedding(load, || format!("`{name}`"));
        result
    }
}

/// Logs it if the shedding of the calls to `method` has just begun or ended.
#[inline]
pub(crate) fn report_shedding(load: &mut Overload, method: impl FnOnce() -> String) {
    match load.take_shift() {
        None => {}
        Some(Shift::Began) => tracing::warn!(
            "calls to {} are late because too many wait; refusing those that would be late too",
            method()
        ),
        Some(Shift::Ended { refused }) => {
            tracing::info!("no longer refusing calls to {}, after {refused} of them", method());
        }
    }
}

#[cold]
pub(super) fn stopped() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::Unavailable, "the component has stopped")
}
