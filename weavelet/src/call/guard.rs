//! Runs a method within its scope and its deadline, and survives its panic.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::time::Sleep;

use crate::base::context::{Deadline, Scope};
use crate::{RemoteError, RemoteErrorKind};

pin_project_lite::pin_project! {
    pub(super) struct Guarded<F> {
        scope: Scope,
        // False for a method that must not be cut off halfway.
        ends_at_deadline: bool,
        // Set when the method first waits, which most local ones never do.
        timer: Option<Pin<Box<Sleep>>>,
        #[pin]
        future: F,
    }
}

impl<F> Guarded<F> {
    #[inline]
    pub(super) fn new(scope: Scope, ends_at_deadline: bool, future: F) -> Self {
        Self { scope, ends_at_deadline, timer: None, future }
    }
}

impl<R, F: Future<Output = Result<R, RemoteError>>> Future for Guarded<F> {
    type Output = Result<R, RemoteError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.scope.enter(|| poll_caught(this.future, cx)) {
            Poll::Pending if *this.ends_at_deadline => {
                poll_deadline(this.scope, this.timer, cx).map(Err)
            }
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
