//! The signal to wind up.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

/// A future that ends when a component should wind up: once all that depend on it have stopped.
///
/// `run` gets one, and `start` may take one for the tasks that it spawns. The component's calls have
/// ended by then, so a method must not wait for it.
///
/// For work at set times, take a [`Schedule`](crate::Schedule). A plain timer, as here, fires at every start.
///
/// ```
/// # use std::time::Duration;
/// async fn run(shutdown: weavelet::Shutdown) {
///     let mut timer = tokio::time::interval(Duration::from_secs(60));
///     while shutdown.unless_requested(timer.tick()).await.is_some() {
///         // One round of work, which is never cut off halfway.
///     }
/// }
/// ```
#[derive(Debug)]
pub struct Shutdown {
    token: CancellationToken,
    wait: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Shutdown {
    pub(crate) fn new(token: CancellationToken) -> Self {
        Self { wait: Box::pin(token.clone().cancelled_owned()), token }
    }

    /// Whether it is time to wind up.
    pub fn is_requested(&self) -> bool {
        self.token.is_cancelled()
    }

    /// Runs `future` to its end, or drops it and returns `None` when it is time to wind up.
    pub async fn unless_requested<F: IntoFuture>(&self, future: F) -> Option<F::Output> {
        self.token.run_until_cancelled(future.into_future()).await
    }
}

impl Clone for Shutdown {
    fn clone(&self) -> Self {
        Self::new(self.token.clone())
    }
}

impl Future for Shutdown {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.wait.as_mut().poll(cx)
    }
}
