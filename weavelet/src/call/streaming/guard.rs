//! Polls a stream within its scope, survives its panic, and ends it when its node stops.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt};

use super::upload::Reading;
use super::{StreamMeter, StreamRules};
use crate::base::context::{Deadline, Scope};
use crate::call::MethodSpec;
use crate::call::method::show::Show;
use crate::{RemoteError, RemoteErrorKind};

/// An item, or the error that has cut its stream.
pub(super) type Step<T, E> = Result<Result<T, E>, RemoteError>;

/// All that surrounds one stream in one process.
pub(crate) struct StreamContext {
    pub(super) rules: Arc<StreamRules>,
    pub(super) show: Show,
    scope: Scope,
    /// Set at the caller.
    pub(in crate::call) meter: Option<StreamMeter>,
    /// Set for the argument of a local call.
    pub(in crate::call) reading: Option<Reading>,
}

impl StreamContext {
    /// For a stream of the code that is running now. It keeps that code's metadata and trace, but
    /// outlives its deadline.
    pub(in crate::call) fn current(rules: &Arc<StreamRules>, method: &MethodSpec) -> Self {
        let scope = Scope { deadline: Deadline::None, ..Scope::with(Scope::clone) };
        Self { rules: Arc::clone(rules), show: (method.show)(), scope, meter: None, reading: None }
    }
}

struct Open<S> {
    source: S,
    context: StreamContext,
    cutoff: BoxFuture<'static, ()>,
}

/// Nothing follows an error that cuts the stream. `source` is dropped as soon as it is over.
pub(super) fn guard<T, E>(
    source: impl Stream<Item = Step<T, E>> + Send + Unpin,
    context: StreamContext,
) -> impl Stream<Item = Step<T, E>> + Send + Unpin {
    let mut open = Some(Open { source, cutoff: context.rules.cutoff().boxed(), context });
    futures_util::stream::poll_fn(move |cx| {
        let polled = open.as_mut().map_or(Poll::Ready(None), |open| open.poll(cx));
        if let Poll::Ready(None | Some(Err(_))) = polled {
            open = None;
        }
        polled
    })
}

impl<T, E, S: Stream<Item = Step<T, E>> + Unpin> Open<S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Step<T, E>>> {
        let Self { source, cutoff, context: StreamContext { rules, scope, meter, reading, .. } } =
            self;
        reading.iter_mut().for_each(Reading::begin);
        let mut is_cut = |cx: &mut Context<'_>| cutoff.poll_unpin(cx).is_ready();
        let step = if rules.is_draining() && is_cut(cx) {
            Err(rules.stopping())
        } else {
            match scope.enter(|| catch_unwind(AssertUnwindSafe(|| source.poll_next_unpin(cx)))) {
                Ok(Poll::Ready(None)) => return Poll::Ready(None),
                Ok(Poll::Ready(Some(step))) => step,
                Ok(Poll::Pending) if is_cut(cx) => Err(rules.stopping()),
                Ok(Poll::Pending) => return Poll::Pending,
                Err(panic) => Err(RemoteError::interrupted(
                    RemoteErrorKind::Panicked,
                    format_args!(
                        "the stream panicked: {}",
                        crate::base::error::panic_message(&*panic)
                    ),
                )),
            }
        };
        if let Some(meter) = meter {
            meter.note(&step);
        }
        Poll::Ready(Some(step))
    }
}
