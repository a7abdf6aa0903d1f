//! Runs a method within its scope and its deadline, and survives its panic.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Sleep;

use super::MethodSpec;
use crate::base::clock::Tick;
use crate::base::context::{Deadline, Scope};
use crate::{RemoteError, RemoteErrorKind};

const LONG_POLL: Duration = Duration::from_millis(500);

pin_project_lite::pin_project! {
    pub(super) struct Guarded<F> {
        scope: Scope,
        // `None` around interceptors.
        method: Option<&'static MethodSpec>,
        // Whether the deadline ends it.
        is_timed: bool,
        // Set when the method first waits, which most local ones never do.
        timer: Option<Pin<Box<Sleep>>>,
        #[pin]
        future: F,
    }
}

impl<F> Guarded<F> {
    #[inline]
    pub(super) fn method(mut scope: Scope, method: &'static MethodSpec, future: F) -> Self {
        // A `no_retry` method must not be cut off halfway, neither itself nor in the calls that it makes.
        if method.no_retry {
            scope.deadline = Deadline::None;
        }
        Self { scope, method: Some(method), is_timed: !method.no_retry, timer: None, future }
    }

    pub(super) fn interceptors(scope: Scope, method: &MethodSpec, future: F) -> Self {
        Self { scope, method: None, is_timed: !method.takes_stream, timer: None, future }
    }
}

impl<R, F: Future<Output = Result<R, RemoteError>>> Future for Guarded<F> {
    type Output = Result<R, RemoteError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let began = Tick::now();
        let polled = this.scope.enter(|| poll_caught(this.future, cx));
        if let Some((method, origin)) = this.method.zip(this.scope.origin) {
            note_poll(&origin.component, method, began.elapsed_nanos());
        }
        match polled {
            Poll::Pending if *this.is_timed => poll_deadline(this.scope, this.timer, cx).map(Err),
            polled => polled,
        }
    }
}

#[inline(always)]
pub(super) fn poll_caught<R>(
    future: Pin<&mut impl Future<Output = Result<R, RemoteError>>>,
    cx: &mut Context<'_>,
) -> Poll<Result<R, RemoteError>> {
    catch_unwind(AssertUnwindSafe(|| future.poll(cx)))
        .unwrap_or_else(|panic| Poll::Ready(Err(RemoteError::panicked(&*panic))))
}

/// Warns if one poll of a method has taken long.
#[inline(always)]
pub(super) fn note_poll(component: &str, method: &MethodSpec, nanos: u64) {
    #[cold]
    fn warn(component: &str, method: &str) {
        let message = format!(
            "`{component}.{method}` has kept its thread for over {LONG_POLL:?}, which holds up other calls; move work that blocks or computes to `spawn_blocking`"
        );
        crate::telemetry::logs::warn_once(message, None);
    }
    if nanos > LONG_POLL.as_nanos() as u64 {
        warn(component, method.name);
    }
}

fn poll_deadline(
    scope: &mut Scope,
    timer: &mut Option<Pin<Box<Sleep>>>,
    cx: &mut Context<'_>,
) -> Poll<RemoteError> {
    let Some(deadline) = scope.deadline.instant() else { return Poll::Pending };
    scope.deadline = Deadline::At(deadline);
    let timer = timer.get_or_insert_with(|| Box::pin(tokio::time::sleep_until(deadline)));
    timer.as_mut().poll(cx).map(|()| late())
}

#[cold]
pub(super) fn late() -> RemoteError {
    RemoteError::interrupted(
        RemoteErrorKind::DeadlineExceeded,
        "no answer came before the deadline",
    )
}

#[cold]
pub(super) fn expired() -> RemoteError {
    RemoteError::refused(RemoteErrorKind::DeadlineExceeded, "the deadline had already passed")
}
