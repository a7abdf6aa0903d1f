//! A call to a component in the same process.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::edge::{check, finish};
use super::guard::{Guarded, poll_caught};
use super::meter::Meter;
use super::{Edge, Method, Target};
use crate::RemoteError;
use crate::clock::Tick;
use crate::context::{Deadline, Loan, Scope};
use crate::intercept::Side;
use crate::interface::Returns;

/// Most local methods end at their first poll, with nothing to intercept or trace. For those, this
/// future allocates nothing and sets no timer.
pub struct LocalCall<'a, R, F> {
    edge: &'a Edge,
    method: &'a Method,
    returns: &'a Returns<R>,
    /// Until the first poll.
    body: Option<Pin<&'a mut F>>,
    /// After it, if that was not all.
    rest: Option<BoxFuture<'a, R>>,
}

impl<'a, R: Send, F: Future<Output = Result<R, RemoteError>> + Send> LocalCall<'a, R, F> {
    #[inline(always)]
    pub(super) fn new(
        edge: &'a Edge,
        method: usize,
        returns: &'a Returns<R>,
        body: Pin<&'a mut F>,
    ) -> Self {
        Self { edge, method: &edge.methods[method], returns, body: Some(body), rest: None }
    }

    /// The rest of a plain call whose method has to wait. The current scope is still the method's.
    #[inline(never)]
    fn waiting(&self, body: Pin<&'a mut F>, start: Tick) -> BoxFuture<'a, R> {
        let Self { method, returns, .. } = *self;
        let (meter, scope) = (Meter::untraced(method, start), Scope::with(Scope::clone));
        Box::pin(async move {
            let result = Guarded::new(scope, true, body).await;
            finish(meter, method, returns, result)
        })
    }

    /// The whole of any other call.
    #[inline(never)]
    fn general(&self, body: Pin<&'a mut F>) -> BoxFuture<'a, R> {
        let Self { edge, method, returns, .. } = *self;
        Box::pin(async move {
            let meter = Meter::begin(edge, method);
            let served = async {
                let unit = edge.unit()?;
                let scope = edge.enter(unit, method, &meter)?;
                let call = edge.call(method, Side::Serving);
                Guarded::new(scope, true, unit.interceptors.around(call, returns.is_error, body))
                    .await
            };
            let result = edge.intercept(method, returns, served).await;
            finish(meter, method, returns, result)
        })
    }
}

/// Begins a call in its caller's own scope, if nothing intercepts, refuses, times or traces it.
#[inline(always)]
fn begin_plain(edge: &Edge, method: &Method) -> Option<(Tick, Loan)> {
    let Target::Local(unit) = &edge.target else { return None };
    let is_plain = edge.interceptors.is_empty()
        && unit.interceptors.is_empty()
        && method.spec.timeout.is_none()
        && unit.check_running().is_ok();
    let start = is_plain.then(Tick::now)?;
    let fits = |scope: &Scope| {
        let is_bare =
            scope.baggage.metadata.is_empty() && !matches!(scope.deadline, Deadline::At(_));
        !scope.baggage.is_sampled() && (is_bare || check(scope).is_ok())
    };
    Some((start, Scope::lend(unit.origin, edge.default_deadline(start), fits)?))
}

impl<R: Send, F: Future<Output = Result<R, RemoteError>> + Send> Future for LocalCall<'_, R, F> {
    type Output = R;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<R> {
        let Self { edge, method, returns, .. } = *self;
        if let Some(mut body) = self.body.take() {
            self.rest = Some(match begin_plain(edge, method) {
                Some((start, loan)) => match poll_caught(body.as_mut(), cx) {
                    Poll::Ready(Ok(result)) if !(returns.is_error)(&result) => {
                        method.metrics.record(start, true);
                        return Poll::Ready(result);
                    }
                    Poll::Ready(result) => {
                        drop(loan);
                        return Poll::Ready(finish(
                            Meter::untraced(method, start),
                            method,
                            returns,
                            result,
                        ));
                    }
                    Poll::Pending => self.waiting(body, start),
                },
                None => self.general(body),
            });
        }
        self.rest.as_mut().map_or(Poll::Pending, |rest| rest.as_mut().poll(cx))
    }
}
