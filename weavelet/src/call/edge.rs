//! The way from one component to another, and the steps that local and remote calls have in common.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};

use tokio::runtime::{EnterGuard, Handle};
use tokio::time::Instant;
use weavelet_wire::codec::Encoder;
use weaver_topology::Limits;

use super::guard::{self, Guarded};
use super::intercept::{Call, Chain, Encoded, Side};
use super::meter::{Meter, MethodLabels, MethodMetrics};
use super::streaming::{Role, StreamContext, StreamMeter, StreamRules};
use super::{Audit, Callee, MethodSpec, Returns, Transport};
use crate::base::clock::Tick;
use crate::base::context::{Baggage, Deadline, Metadata, Origin, Scope};
use crate::policy::RetryBudget;
use crate::{RemoteError, RemoteErrorKind};

/// The way from one component to another, with all that its calls need resolved once.
pub(crate) struct Edge {
    /// The calling component's shortest name.
    pub(crate) caller: &'static str,
    /// Its index in the manifest.
    pub(crate) caller_id: u16,
    pub(crate) callee: &'static str,
    /// The calling component's place, for the spans of its calls.
    pub(crate) origin: &'static Origin,
    pub(crate) location: Location,
    pub(crate) methods: Arc<[Method]>,
    pub(crate) interceptors: Chain,
    pub(crate) limits: Limits,
    pub(crate) retries: RetryBudget,
    pub(crate) standby: Option<Standby>,
    /// The rules for streams on the caller's node.
    pub(crate) streams: Arc<StreamRules>,
    /// The node's, for a caller on a thread that has none.
    pub(crate) runtime: Option<Handle>,
}

/// Where the called component is.
pub(crate) enum Location {
    Local(Arc<Callee>),
    Remote(Arc<dyn Transport>),
}

/// The other replicas of a local component, which take its calls while it is unhealthy.
pub(crate) struct Standby {
    pub(super) transport: Arc<dyn Transport>,
    /// Made when it is first needed, so that its metrics exist only then.
    edge: OnceLock<Box<Edge>>,
}

impl Standby {
    pub(crate) fn new(transport: Arc<dyn Transport>) -> Self {
        Self { transport, edge: OnceLock::new() }
    }
}

/// One method of an [`Edge`].
pub(crate) struct Method {
    pub(crate) spec: &'static MethodSpec,
    /// `Component.method`.
    pub(crate) name: String,
    pub(crate) metrics: MethodMetrics,
    /// For the arguments of remote calls.
    pub(super) audit: Audit,
}

impl Method {
    pub(crate) fn new(
        caller: &'static str,
        component: &'static str,
        spec: &'static MethodSpec,
        remote: bool,
    ) -> Self {
        let labels = MethodLabels { caller, component, method: spec.name, remote };
        Self {
            spec,
            name: format!("{component}.{}", spec.name),
            metrics: MethodMetrics::new(&labels, spec.has_stream()),
            audit: Audit::default(),
        }
    }
}

/// The arguments of a call, if an interceptor wants them.
pub struct Shown(pub(super) Option<Box<Encoded>>);

/// Records how a call has ended, and gives its caller the result.
#[inline(always)]
pub(super) fn finish<R>(
    mut meter: Meter<'_>,
    method: &Method,
    returns: &Returns<R>,
    result: Result<R, RemoteError>,
) -> R {
    meter.has_ended = true;
    match result {
        Ok(result) => {
            meter.succeeded = !(returns.is_error)(&result);
            if !meter.succeeded && method.metrics.remote.is_none() {
                returns.passed_on(&result);
            }
            result
        }
        Err(error) => (returns.fail)(error.of_call(&method.name)),
    }
}

/// Whether a call may be made from `scope`.
#[inline(never)]
pub(super) fn check(scope: &Scope) -> Result<(), RemoteError> {
    Metadata::check_size(scope.baggage.metadata.size())?;
    match scope.deadline {
        Deadline::At(deadline) if deadline <= Instant::now() => Err(guard::expired()),
        _ => Ok(()),
    }
}

/// The error of a local call on a remote edge, or the reverse. The generated code asks where the
/// component is before it calls, so no app ever sees this.
#[cold]
pub(super) fn misplaced() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::Unavailable, "the component is not where it was expected")
}

impl Edge {
    /// Whether the next call stays in this process.
    #[inline]
    pub(super) fn is_local(&self) -> bool {
        let Location::Local(callee) = &self.location else { return false };
        self.standby.as_ref().is_none_or(|standby| {
            !callee.intake.is_unhealthy() || !standby.transport.has_healthy_replica()
        })
    }

    /// The edge for a call that leaves this process.
    pub(super) fn remote(&self) -> &Self {
        let Some(Standby { transport, edge }) = &self.standby else { return self };
        edge.get_or_init(|| {
            let method = |local: &Method| Method::new(self.caller, self.callee, local.spec, true);
            let methods = self.methods.iter().map(method).collect();
            Box::new(Self { methods, ..self.to(Location::Remote(Arc::clone(transport))) })
        })
    }

    /// The same way, but to `location` alone.
    pub(super) fn to(&self, location: Location) -> Self {
        Self {
            location,
            methods: Arc::clone(&self.methods),
            interceptors: self.interceptors.clone(),
            retries: RetryBudget::new(self.limits.max_calls),
            standby: None,
            streams: Arc::clone(&self.streams),
            runtime: self.runtime.clone(),
            ..*self
        }
    }

    /// Lends the node's runtime to a thread that has none, such as one of rayon's, for one poll.
    #[inline]
    pub(super) fn enter_runtime(&self) -> Option<EnterGuard<'_>> {
        self.runtime.as_ref().filter(|_| Handle::try_current().is_err()).map(Handle::enter)
    }

    /// Polls `call` within a runtime, whichever thread polls it.
    pub(super) fn in_runtime<F: Future>(
        &self,
        mut call: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        std::future::poll_fn(move |cx| {
            let _entered = self.enter_runtime();
            call.as_mut().poll(cx)
        })
    }

    /// Has `write` write values of a local call to the method with this index, if an audit is due.
    #[inline(always)]
    pub(super) fn audit_local(&self, method: usize, write: impl FnOnce(Encoder) -> Encoder) {
        if Audit::is_on()
            && let Location::Local(callee) = &self.location
            && let Some(encoder) = callee.audits[method].encoder(&callee.methods[method])
        {
            callee.audits[method].tell(
                self.callee,
                &callee.methods[method],
                write(encoder).changed,
            );
        }
    }

    /// The same for the result of such a call.
    #[inline(always)]
    pub(super) fn audit_result<R>(&self, method: usize, returns: &Returns<R>, result: &R) {
        self.audit_local(method, |mut encoder| {
            // What cannot be written fails only a remote call.
            let _ = (returns.write)(result, &mut encoder);
            encoder
        });
    }

    /// For a stream of a call to `method`, in the current scope.
    pub(super) fn stream_context(&self, method: &Method, role: Role) -> StreamContext {
        let mut context = StreamContext::current(&self.streams, method.spec, role);
        let begin = |metrics| StreamMeter::begin(metrics, &method.name, self.origin);
        context.meter = method.metrics.streams.map(begin);
        context
    }

    /// When a call to `method` that is made now would be late.
    pub(super) fn deadline(&self, method: &Method) -> Instant {
        let inherited = Scope::with(|scope| scope.deadline);
        let own = method.spec.timeout.map_or(inherited, |timeout| inherited.shortened(timeout));
        own.instant().unwrap_or_else(|| Instant::now() + self.limits.call_timeout)
    }

    #[inline]
    pub(super) fn local_callee(&self) -> Result<&Arc<Callee>, RemoteError> {
        match &self.location {
            Location::Local(callee) => Ok(callee),
            Location::Remote(_) => Err(misplaced()),
        }
    }

    /// Whether an interceptor in this process wants the arguments of its calls.
    #[inline]
    pub(super) fn reads_values(&self) -> bool {
        self.interceptors.reads_values
            || matches!(&self.location, Location::Local(callee) if callee.interceptors.reads_values)
    }

    pub(super) fn call(&self, method: &Method, side: Side, Shown(arguments): &Shown) -> Call {
        let remote = matches!(self.location, Location::Remote(_));
        Call {
            caller: self.caller,
            component: self.callee,
            method: method.spec.name,
            side,
            remote,
            arguments: arguments.clone(),
        }
    }

    /// What a call made now takes from its caller. The deadline is `None` if nothing sets one.
    #[inline]
    pub(super) fn inherit(
        &self,
        method: &Method,
        meter: &Meter<'_>,
    ) -> Result<(Deadline, Baggage), RemoteError> {
        Scope::with(check)?;
        let (inherited, mut baggage) = Scope::with(|scope| (scope.deadline, scope.baggage.clone()));
        baggage.trace = meter.trace().or(baggage.trace);
        Ok((method.spec.timeout.map_or(inherited, |timeout| inherited.shortened(timeout)), baggage))
    }

    #[inline]
    pub(super) fn default_deadline(&self, start: Tick) -> Deadline {
        Deadline::After(start, self.limits.call_timeout)
    }

    /// The scope of a local method.
    #[inline]
    pub(super) fn enter(
        &self,
        callee: &Callee,
        method: &Method,
        meter: &Meter<'_>,
    ) -> Result<Scope, RemoteError> {
        callee.intake.check_running()?;
        let (deadline, baggage) = self.inherit(method, meter)?;
        let deadline = match deadline {
            // Its caller keeps the time, which stands still while the stream is read.
            _ if method.spec.takes_stream => Deadline::None,
            Deadline::None => self.default_deadline(meter.start),
            set => set,
        };
        Ok(Scope { deadline, baggage, origin: Some(callee.origin) })
    }

    /// Runs `call` within the calling side's interceptors, whose time counts against the deadline.
    /// It is lent, since this future would otherwise have room for it twice.
    pub(super) async fn intercept<R: Send>(
        &self,
        method: &Method,
        returns: &Returns<R>,
        shown: &Shown,
        call: Pin<&mut (impl Future<Output = Result<R, RemoteError>> + Send)>,
    ) -> Result<R, RemoteError> {
        if self.interceptors.is_empty() {
            return call.await;
        }
        let mut scope = Scope::capture();
        let default = matches!(scope.deadline, Deadline::None).then_some(self.limits.call_timeout);
        if let Some(timeout) = method.spec.timeout.or(default) {
            scope.deadline = scope.deadline.shortened(timeout);
        }
        let chain = self.interceptors.around(
            self.call(method, Side::Calling, shown),
            method.spec,
            returns,
            call,
        );
        Box::pin(Guarded::interceptors(scope, method.spec, chain)).await
    }
}
