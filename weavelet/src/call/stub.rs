//! The caller's side of a call.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use tokio::time::Instant;

use super::guard::{self, Guarded};
use super::meter::Meter;
use super::retry::{self, Outgoing};
use super::{Edge, Method, Target};
use crate::context::{Baggage, Deadline, Metadata, Scope};
use crate::intercept::{Call, Side};
use crate::interface::{Interface, Request, Returns};
use crate::node::Unit;
use crate::{RemoteError, RemoteErrorKind};

/// What a [`Ref`](crate::Ref) points at. The macro implements the interface for it.
///
/// Its functions take no `self`, so that they never clash with an interface's methods.
pub struct Stub<T: ?Sized> {
    edge: Arc<Edge>,
    /// The component itself, if it is local and has started.
    instance: OnceLock<Arc<T>>,
}

impl<T: ?Sized> Clone for Stub<T> {
    fn clone(&self) -> Self {
        Self { edge: Arc::clone(&self.edge), instance: self.instance.clone() }
    }
}

impl<T: ?Sized> std::fmt::Debug for Stub<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.edge.callee)
    }
}

impl<T: Interface + ?Sized> Stub<T> {
    pub(crate) fn new(edge: Arc<Edge>) -> Self {
        Self { edge, instance: OnceLock::new() }
    }

    /// Whether the component is in this process.
    #[inline]
    pub fn is_local(this: &Self) -> bool {
        matches!(this.edge.target, Target::Local(_))
    }

    /// The local component, started first if it is lazy.
    #[inline]
    pub async fn target(this: &Self) -> Result<&T, RemoteError> {
        match this.instance.get() {
            Some(instance) => Ok(instance),
            None => Box::pin(Self::first_target(this)).await,
        }
    }

    async fn first_target(this: &Self) -> Result<&T, RemoteError> {
        let instance =
            this.edge.unit()?.instance().await?.interface::<T>().ok_or_else(misplaced)?;
        Ok(this.instance.get_or_init(|| instance))
    }

    /// Makes a local call, which `body` is.
    #[inline]
    pub async fn local<R: Send>(
        this: &Self,
        method: usize,
        returns: &Returns<R>,
        mut body: Pin<&mut (impl Future<Output = Result<R, RemoteError>> + Send)>,
    ) -> R {
        let (edge, method) = (&*this.edge, &this.edge.methods[method]);
        let meter = Meter::begin(edge, method);
        let waiting = match edge.plain(method, &meter) {
            Some(unit) => {
                let deadline = edge.default_deadline(&meter);
                let first = poll_fn(|cx| {
                    Poll::Ready(Scope::lend(unit.origin, deadline, || {
                        guard::poll_caught(body.as_mut(), cx)
                    }))
                });
                match first.await {
                    Ok(result) => return finish(meter, method, returns, result),
                    Err(scope) => Some(scope),
                }
            }
            None => None,
        };
        // Boxed, so that a call that has ended by now never carried this state.
        let result = Box::pin(async {
            if let Some(scope) = waiting {
                return Guarded::new(*scope, true, body).await;
            }
            let served = async {
                let unit = edge.unit()?;
                let scope = edge.enter(unit, method, &meter)?;
                let call = edge.call(method, Side::Serving);
                Guarded::new(scope, true, unit.interceptors.around(call, returns.is_error, body))
                    .await
            };
            edge.intercept(method, returns, served).await
        })
        .await;
        finish(meter, method, returns, result)
    }

    /// Makes a local call that runs to its end, whatever becomes of its caller.
    pub async fn detached<R: Send + 'static>(
        this: &Self,
        method: usize,
        returns: &Returns<R>,
        body: impl Future<Output = Result<R, RemoteError>> + Send + 'static,
    ) -> R {
        let (edge, method) = (&*this.edge, &this.edge.methods[method]);
        let meter = Meter::begin(edge, method);
        let served = async {
            let unit = edge.unit()?;
            let scope = edge.enter(unit, method, &meter)?;
            let deadline = scope.deadline.instant().unwrap_or_else(Instant::now);
            let (call, is_error, busy) =
                (edge.call(method, Side::Serving), returns.is_error, unit.busy());
            let task = tokio::spawn(Guarded::new(scope, false, async move {
                busy.unit().interceptors.around(call, is_error, body).await
            }));
            match tokio::time::timeout_at(deadline, task).await {
                Ok(Ok(result)) => result,
                Ok(Err(lost)) => Err(RemoteError::interrupted(RemoteErrorKind::Unavailable, lost)),
                Err(_) => Err(guard::late()),
            }
        };
        let result = edge.intercept(method, returns, served).await;
        finish(meter, method, returns, result)
    }

    /// Makes a remote call. It is boxed so that a local call does not carry its state.
    pub fn remote<'a, R: Send>(
        this: &'a Self,
        index: usize,
        returns: &'a Returns<R>,
        request: Request,
    ) -> impl Future<Output = R> + Send + 'a {
        let (edge, method) = (&*this.edge, &this.edge.methods[index]);
        Box::pin(async move {
            let meter = Meter::begin(edge, method);
            let sent = async {
                let (payload, key) = request.finish()?;
                let (deadline, baggage) = edge.inherit(method, &meter)?;
                let default = || Instant::now() + edge.limits.call_timeout;
                let call = Outgoing {
                    method: index,
                    key,
                    deadline: deadline.instant().unwrap_or_else(default),
                    baggage: baggage.encode(),
                    payload,
                };
                returns.decode(&retry::call(edge, call).await?)
            };
            let result = edge.intercept(method, returns, sent).await;
            finish(meter, method, returns, result)
        })
    }
}

#[inline]
fn finish<R>(
    mut meter: Meter<'_>,
    method: &Method,
    returns: &Returns<R>,
    result: Result<R, RemoteError>,
) -> R {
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

/// Whether a call may be made from the current scope.
#[inline]
fn check() -> Result<(), RemoteError> {
    let (size, deadline) = Scope::with(|scope| (scope.baggage.metadata.size(), scope.deadline));
    Metadata::check_size(size)?;
    match deadline {
        Deadline::At(deadline) if deadline <= Instant::now() => Err(guard::expired()),
        _ => Ok(()),
    }
}

/// The generated code asks first, so this is never seen.
#[cold]
pub(super) fn misplaced() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::Unavailable, "the component is not where it was expected")
}

impl Edge {
    #[inline]
    fn unit(&self) -> Result<&Arc<Unit>, RemoteError> {
        match &self.target {
            Target::Local(unit) => Ok(unit),
            Target::Remote(_) => Err(misplaced()),
        }
    }

    fn call(&self, method: &Method, side: Side) -> Call {
        let remote = matches!(self.target, Target::Remote(_));
        Call { caller: self.caller, component: self.callee, method: method.spec.name, side, remote }
    }

    /// What a call made now takes from its caller. The deadline is `None` if nothing sets one.
    #[inline]
    fn inherit(
        &self,
        method: &Method,
        meter: &Meter<'_>,
    ) -> Result<(Deadline, Baggage), RemoteError> {
        check()?;
        let (inherited, mut baggage) = Scope::with(|scope| (scope.deadline, scope.baggage.clone()));
        baggage.trace = meter.trace().or(baggage.trace);
        Ok((method.spec.timeout.map_or(inherited, |timeout| inherited.shortened(timeout)), baggage))
    }

    #[inline]
    fn default_deadline(&self, meter: &Meter<'_>) -> Deadline {
        Deadline::After(meter.start, self.limits.call_timeout.as_micros() as u64)
    }

    /// The callee of a local call that nothing intercepts, refuses, times or traces.
    #[inline]
    fn plain(&self, method: &Method, meter: &Meter<'_>) -> Option<&Unit> {
        let Target::Local(unit) = &self.target else { return None };
        let is_plain = self.interceptors.is_empty()
            && unit.interceptors.is_empty()
            && method.spec.timeout.is_none()
            && meter.trace().is_none()
            && unit.check_running().is_ok()
            && check().is_ok();
        is_plain.then_some(unit)
    }

    /// The scope of a local method.
    #[inline]
    fn enter(&self, unit: &Unit, method: &Method, meter: &Meter<'_>) -> Result<Scope, RemoteError> {
        unit.check_running()?;
        let (deadline, baggage) = self.inherit(method, meter)?;
        let deadline = match deadline {
            Deadline::None => self.default_deadline(meter),
            set => set,
        };
        Ok(Scope { deadline, baggage, origin: Some(unit.origin) })
    }

    /// Runs `call` within the calling side's interceptors, whose time counts against the deadline.
    async fn intercept<R: Send>(
        &self,
        method: &Method,
        returns: &Returns<R>,
        call: impl Future<Output = Result<R, RemoteError>> + Send,
    ) -> Result<R, RemoteError> {
        if self.interceptors.is_empty() {
            return call.await;
        }
        let mut scope = Scope::capture();
        let default = matches!(scope.deadline, Deadline::None).then_some(self.limits.call_timeout);
        if let Some(timeout) = method.spec.timeout.or(default) {
            scope.deadline = scope.deadline.shortened(timeout);
        }
        let chain =
            self.interceptors.around(self.call(method, Side::Calling), returns.is_error, call);
        Box::pin(Guarded::new(scope, true, chain)).await
    }
}
