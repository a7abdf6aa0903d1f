//! A component in this process, as its calls see it.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use tokio_util::task::task_tracker::TaskTrackerToken;
use weaver_topology::ByteSize;

use super::intake::{Intake, stopped};
use super::intercept::Chain;
use super::method::{Args, Dispatched, MethodSpec};
use super::{Audit, Place, StreamRules};
use crate::base::context::Origin;
use crate::policy::{Allowance, Entry, Permit, Refusal, StreamPermit};
use crate::{RemoteError, RemoteErrorKind, Result};

pub(crate) struct Callee {
    pub(crate) origin: &'static Origin,
    pub(crate) methods: &'static [MethodSpec],
    /// The interceptors of the serving side.
    pub(crate) interceptors: Chain,
    pub(crate) max_message: ByteSize,
    pub(crate) streams: Arc<StreamRules>,
    pub(crate) place: Place,
    pub(crate) intake: Intake,
    /// One for each method.
    pub(crate) audits: Box<[Audit]>,
    /// Set once the component has started.
    pub(crate) implementation: OnceLock<Arc<dyn Dispatch>>,
    pub(crate) start: Box<dyn Start>,
}

/// How a call starts a lazy component. The node implements it.
pub(crate) trait Start: Send + Sync {
    /// Ends when the component has started, or has failed to. `None` if its node is gone.
    fn start(&self) -> Option<BoxFuture<'static, Result<()>>>;
}

/// A component that has started, with its interface erased.
pub(crate) trait Dispatch: Any + Send + Sync {
    /// Decodes the arguments, runs the method with this index, and encodes its result.
    fn dispatch(&self, method: usize, args: Args) -> Dispatched;
}

impl dyn Dispatch {
    pub(super) fn downcast<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        (self as &dyn Any).downcast_ref().cloned()
    }
}

/// A call under way. Its callee does not stop until this is dropped.
pub(crate) struct InFlight {
    pub(super) callee: Arc<Callee>,
    _counted: TaskTrackerToken,
}

/// A call from another process that has been let in.
pub(crate) struct Admitted {
    pub(super) in_flight: InFlight,
    /// `None` if the call's time is that of its stream, and so no sign of overload.
    timed: Option<(usize, Entry)>,
    _streams: Option<StreamPermit>,
    pub(super) allowance: Allowance,
    /// `None` once the method has ended.
    permit: Option<Permit>,
}

impl Admitted {
    /// Makes room for the next call.
    pub(super) fn end(&mut self, is_answered: bool) {
        if let Some((method, entry)) = self.permit.take().and(self.timed) {
            self.in_flight.callee.intake.end(method, entry, is_answered);
        }
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl Callee {
    /// The component itself, which is started first if it is lazy.
    pub(super) async fn implementation(&self) -> Result<&dyn Dispatch, RemoteError> {
        if self.implementation.get().is_none() {
            let started = self.start.start().ok_or_else(stopped)?.await;
            started.map_err(|error| RemoteError::refused(RemoteErrorKind::Unavailable, error))?;
        }
        self.implementation.get().map(Arc::as_ref).ok_or_else(stopped)
    }

    /// Counts a local call that may outlive its caller.
    pub(super) fn count_call(self: &Arc<Self>) -> InFlight {
        InFlight { callee: Arc::clone(self), _counted: self.intake.count_call() }
    }

    /// Lets in a call of `bytes` from another process, if the policy allows it.
    pub(crate) fn admit(
        self: &Arc<Self>,
        method: usize,
        bytes: usize,
        allowance: Allowance,
    ) -> Result<Admitted, Refusal> {
        // Counting first means that a drain either sees this call, or is seen by it.
        let in_flight = self.count_call();
        let spec = &self.methods[method];
        let _streams = spec.has_stream().then(|| self.intake.admit_streams()).transpose()?;
        let timed_method = (!spec.takes_stream).then_some(method);
        let (permit, entry) = self.intake.admit(timed_method, bytes, allowance)?;
        Ok(Admitted {
            in_flight,
            timed: timed_method.zip(entry),
            _streams,
            allowance,
            permit: Some(permit),
        })
    }
}
