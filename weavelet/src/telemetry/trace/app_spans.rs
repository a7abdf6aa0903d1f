//! Makes the app's own `tracing` spans part of a trace that is sampled.
//!
//! While such a span is entered, it stands in the current scope, and so is the parent of any call.

use std::cell::RefCell;

use tracing::span::Id;
use weavelet_wire::operator::telemetry::SpanKind;

use super::{OpenSpan, root_outside_calls};
use crate::base::clock::Tick;
use crate::base::context::{Origin, Scope, TraceContext};

thread_local! {
    /// The spans that this thread is in, each with the context that it has displaced.
    static ENTERED: RefCell<Vec<(Id, Option<TraceContext>)>> = RefCell::default();
}

/// `None` unless the trace is sampled. `parent` is given if the span names one that is.
pub(crate) fn open(
    name: &str,
    parent: Option<TraceContext>,
    origin: impl FnOnce() -> Option<&'static Origin>,
) -> Option<Box<OpenSpan>> {
    let current = || {
        Scope::with(|scope| scope.baggage.trace.or_else(|| root_outside_calls(scope, Tick::now)))
    };
    let parent = parent.or_else(current).filter(|parent| parent.sampled)?;
    let mut span = OpenSpan::child_of(parent, name.to_owned(), SpanKind::Internal, origin());
    span.succeed();
    Some(span)
}

pub(crate) fn enter(id: &Id, own: TraceContext) {
    let _ = ENTERED.try_with(|entered| {
        entered.borrow_mut().push((id.clone(), Scope::replace_trace(Some(own))))
    });
}

pub(crate) fn exit(id: &Id, own: TraceContext) {
    let _ = ENTERED.try_with(|entered| {
        let mut entered = entered.borrow_mut();
        let displaced =
            entered.iter().rposition(|(known, _)| known == id).map(|at| entered.remove(at).1);
        // A guard that is held across an `await` may be dropped in another scope.
        if let Some(displaced) =
            displaced.filter(|_| Scope::with(|scope| scope.baggage.trace) == Some(own))
        {
            Scope::replace_trace(displaced);
        }
    });
}
