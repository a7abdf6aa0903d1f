//! Polls an app's stream within its scope, survives its panic, and ends it when its node stops.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, Stream, StreamExt};
use weavelet_wire::codec::FindMeans;

use super::upload::Reading;
use super::{Role, StreamMeter, StreamRules, Streaming};
use crate::base::context::{Deadline, Scope};
use crate::base::error::panic_message;
use crate::call::MethodSpec;
use crate::call::method::show::Show;
use crate::{RemoteError, RemoteErrorKind};

/// All that surrounds one stream in one process.
pub(crate) struct StreamContext {
    pub(super) rules: Arc<StreamRules>,
    pub(super) show: Show,
    pub(super) means: FindMeans,
    role: Role,
    scope: Scope,
    /// Made when it is first needed.
    cutoff: Option<BoxFuture<'static, ()>>,
    /// Set at the caller.
    pub(in crate::call) meter: Option<StreamMeter>,
    /// Set for the argument of a local call.
    pub(in crate::call) reading: Option<Reading>,
}

impl StreamContext {
    /// For a stream of the code that is running now. It keeps that code's metadata and trace, but
    /// outlives its deadline.
    pub(in crate::call) fn current(
        rules: &Arc<StreamRules>,
        method: &MethodSpec,
        role: Role,
    ) -> Self {
        let scope = Scope { deadline: Deadline::None, ..Scope::with(Scope::clone) };
        let rules = Arc::clone(rules);
        let show = (method.show)();
        Self {
            rules,
            show,
            means: method.means,
            role,
            scope,
            cutoff: None,
            meter: None,
            reading: None,
        }
    }

    /// Fails if the node's stop has cut the stream. Otherwise `cx` is woken when it does.
    pub(super) fn watch_for_cut(&mut self, cx: &mut Context<'_>) -> Result<(), RemoteError> {
        match self.cutoff.get_or_insert_with(|| self.rules.cutoff(self.role).boxed()).poll_unpin(cx)
        {
            Poll::Ready(()) => Err(self.rules.stopping()),
            Poll::Pending => Ok(()),
        }
    }

    /// The same for a stream that does not have to wait, and so needs no waking.
    #[inline]
    pub(super) fn check_for_cut(&mut self, cx: &mut Context<'_>) -> Result<(), RemoteError> {
        if self.rules.is_draining() { self.watch_for_cut(cx) } else { Ok(()) }
    }

    /// Runs code that polls the app's stream, perhaps many times. An error cuts the stream.
    #[inline]
    pub(super) fn guard<R>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>, &mut Option<StreamMeter>) -> Result<Poll<R>, RemoteError>,
    ) -> Result<Poll<R>, RemoteError> {
        self.reading.iter_mut().for_each(Reading::begin);
        self.check_for_cut(cx)?;
        let caught =
            self.scope.enter(|| catch_unwind(AssertUnwindSafe(|| poll(cx, &mut self.meter))));
        self.meter.iter_mut().for_each(StreamMeter::publish);
        let polled = caught.unwrap_or_else(|panic| {
            let cause = format_args!("the stream panicked: {}", panic_message(&*panic));
            Err(RemoteError::interrupted(RemoteErrorKind::Panicked, cause))
        })?;
        if polled.is_pending() {
            self.watch_for_cut(cx)?;
        }
        Ok(polled)
    }

    /// Ends a stream that has been cut, and gives the cause back.
    pub(super) fn fail(mut self, cause: RemoteError) -> RemoteError {
        self.meter.iter_mut().for_each(StreamMeter::fail);
        cause
    }
}

/// For a reader in this process. `on_error` sees each error of the source's own. Nothing follows an error
/// that cuts the stream.
pub(super) fn local<T, E: From<RemoteError>>(
    source: Streaming<T, E>,
    context: StreamContext,
    on_error: fn(&Result<T, E>),
) -> impl Stream<Item = Result<T, E>> + Send {
    let mut open = Some((source, context));
    futures_util::stream::poll_fn(move |cx| {
        let Some((source, context)) = &mut open else { return Poll::Ready(None) };
        let polled = context.guard(cx, |cx, meter| {
            let polled = source.poll_next_unpin(cx);
            if let (Poll::Ready(Some(item)), Some(meter)) = (&polled, meter) {
                meter.note(item);
            }
            Ok(polled)
        });
        match polled {
            Ok(Poll::Ready(Some(item @ Err(_)))) => Poll::Ready(Some(item).inspect(on_error)),
            Ok(polled) => polled,
            Err(cause) => {
                Poll::Ready(open.take().map(|(_, context)| Err(context.fail(cause).into())))
            }
        }
    })
}
