//! A call to a component in the same process.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use super::Returns;
use super::edge::{Shown, check, finish};
use super::guard::{Guarded, note_poll, poll_caught};
use super::intercept::Side;
use super::meter::Meter;
use super::{Edge, Location, Method, Role};
use crate::RemoteError;
use crate::base::clock::Tick;
use crate::base::context::{Deadline, Scope, ScopeGuard};
use crate::telemetry::trace;

/// Most local methods end at their first poll, with nothing to intercept or trace. For those, this
/// future allocates nothing and sets no timer. With that path the benchmark's `local_vs_dyn` is 6.0, and
/// with only the general one it is 14.5.
pub struct LocalCall<'a, R, F> {
    edge: &'a Edge,
    index: usize,
    method: &'a Method,
    returns: &'a Returns<R>,
    /// The method's future, until the first poll.
    body: Option<Pin<&'a mut F>>,
    shown: &'a Shown,
    /// What is left of the call, if it did not end at its first poll.
    rest: Option<BoxFuture<'a, R>>,
}

impl<'a, R: Send, F: Future<Output = Result<R, RemoteError>> + Send> LocalCall<'a, R, F> {
    #[inline(always)]
    pub(super) fn new(
        edge: &'a Edge,
        method: usize,
        returns: &'a Returns<R>,
        shown: &'a Shown,
        body: Pin<&'a mut F>,
    ) -> Self {
        Self {
            edge,
            index: method,
            method: &edge.methods[method],
            returns,
            shown,
            body: Some(body),
            rest: None,
        }
    }

    /// The rest of a plain call whose method has to wait. The current scope is still the method's.
    #[inline(never)]
    fn waiting(&self, body: Pin<&'a mut F>, start: Tick) -> BoxFuture<'a, R> {
        let Self { method, returns, .. } = *self;
        let meter = Meter::untraced(method, start);
        let scope = Scope::with(Scope::clone);
        Box::pin(async move {
            let result = Guarded::method(scope, method.spec, body).await;
            finish(meter, method, returns, result)
        })
    }

    /// The whole of any other call.
    #[inline(never)]
    fn general(&self, body: Pin<&'a mut F>) -> BoxFuture<'a, R> {
        let Self { edge, method, returns, shown, .. } = *self;
        Box::pin(async move {
            let meter = Meter::begin(edge, method);
            let served = async {
                let callee = edge.local_callee()?;
                let scope = edge.enter(callee, method, &meter)?;
                let call = edge.call(method, Side::Serving, shown);
                let body =
                    async { body.await.map(|result| guard_stream(edge, method, returns, result)) };
                Guarded::method(
                    scope,
                    method.spec,
                    callee.interceptors.around(call, method.spec, returns, body),
                )
                .await
            };
            let result = edge.intercept(method, returns, shown, pin!(served)).await;
            finish(meter, method, returns, result)
        })
    }
}

/// Readies the stream in a result, if there is one. The current scope must still be the method's.
pub(super) fn guard_stream<R>(
    edge: &Edge,
    method: &Method,
    returns: &Returns<R>,
    mut result: R,
) -> R {
    if let Some(codec) = returns.stream.as_ref().filter(|_| !(returns.is_error)(&result)) {
        (codec.guard)(&mut result, edge.stream_context(method, Role::Result));
    }
    result
}

/// Begins a call in its caller's own scope, if nothing intercepts, refuses, times or traces it.
#[inline(always)]
fn begin_plain(edge: &Edge, method: &Method) -> Option<(Tick, ScopeGuard)> {
    let Location::Local(callee) = &edge.location else { return None };
    let is_plain = edge.interceptors.is_empty()
        && callee.interceptors.is_empty()
        && method.spec.timeout.is_none()
        && method.metrics.streams.is_none()
        && callee.intake.check_running().is_ok();
    let start = is_plain.then(Tick::now)?;
    let fits = |scope: &Scope| {
        let is_bare =
            scope.baggage.metadata.is_empty() && !matches!(scope.deadline, Deadline::At(_));
        !scope.baggage.is_sampled()
            && !trace::may_begin(scope, || start)
            && (is_bare || check(scope).is_ok())
    };
    Some((start, Scope::enter_in_place(callee.origin, edge.default_deadline(start), fits)?))
}

impl<R: Send, F: Future<Output = Result<R, RemoteError>> + Send> Future for LocalCall<'_, R, F> {
    type Output = R;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<R> {
        let Self { edge, index, method, returns, .. } = *self;
        if let Some(mut body) = self.body.take() {
            self.rest = Some(match begin_plain(edge, method) {
                Some((start, entered)) => {
                    let polled = poll_caught(body.as_mut(), cx);
                    let nanos = start.elapsed_nanos();
                    note_poll(edge.callee, method.spec, nanos);
                    match polled {
                        Poll::Ready(Ok(result)) if !(returns.is_error)(&result) => {
                            method.metrics.record(nanos, true);
                            edge.audit_result(index, returns, &result);
                            return Poll::Ready(result);
                        }
                        Poll::Ready(result) => {
                            drop(entered);
                            return Poll::Ready(finish(
                                Meter::untraced(method, start),
                                method,
                                returns,
                                result,
                            ));
                        }
                        Poll::Pending => self.waiting(body, start),
                    }
                }
                None => self.general(body),
            });
        }
        let _entered = edge.enter_runtime();
        let result =
            ready!(self.rest.as_mut().map_or(Poll::Pending, |rest| rest.as_mut().poll(cx)));
        edge.audit_result(index, returns, &result);
        Poll::Ready(result)
    }
}
