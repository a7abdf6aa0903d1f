//! Interceptors that shed calls beyond a limit.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::{Call, Interceptor, Next, Outcome};
use crate::RemoteErrorKind::Overloaded;
use crate::policy::Rate;

/// Refuses a call as [`Overloaded`] while too many are under way.
///
/// The limit is for one process, and for all calls that this value intercepts together.
#[derive(Debug)]
pub struct ConcurrencyLimit {
    limit: usize,
    running: Semaphore,
    /// For the calls that run and those that wait.
    admitted: Semaphore,
}

impl ConcurrencyLimit {
    /// Lets `limit` calls run at once.
    pub fn new(limit: usize) -> Self {
        let limit = limit.min(Semaphore::MAX_PERMITS);
        Self { limit, running: Semaphore::new(limit), admitted: Semaphore::new(limit) }
    }

    /// Lets `length` more calls wait their turn, each within its deadline.
    #[must_use]
    pub fn queue(self, length: usize) -> Self {
        let admitted = self.limit.saturating_add(length).min(Semaphore::MAX_PERMITS);
        Self { admitted: Semaphore::new(admitted), ..self }
    }
}

#[async_trait::async_trait]
impl Interceptor for ConcurrencyLimit {
    async fn intercept(&self, _: &Call, next: Next<'_>) -> Outcome {
        let Ok(_admitted) = self.admitted.try_acquire() else {
            return next.refuse(
                Overloaded,
                format!("the limit of {} calls at once is reached", self.limit),
            );
        };
        // Nothing else ends the wait of a `no_retry` call.
        let deadline =
            crate::CallContext::current().deadline().map_or_else(Instant::now, Into::into);
        match tokio::time::timeout_at(deadline, self.running.acquire()).await {
            Ok(_running) => next.run().await,
            Err(_) => next.refuse(
                crate::RemoteErrorKind::DeadlineExceeded,
                "the deadline passed in the queue",
            ),
        }
    }
}

/// Refuses a call as [`Overloaded`] when they come too fast.
///
/// The limit is for one process, and for all calls that this value intercepts together.
#[derive(Debug)]
pub struct RateLimit(Mutex<Rate>);

impl RateLimit {
    /// Lets in `calls` in each `period` on average, and as many in one burst.
    pub fn new(calls: u32, period: Duration) -> Self {
        Self(Mutex::new(Rate::new(calls, period)))
    }
}

#[async_trait::async_trait]
impl Interceptor for RateLimit {
    async fn intercept(&self, _: &Call, next: Next<'_>) -> Outcome {
        let admitted = self.0.lock().admit(Instant::now().into_std());
        match admitted {
            Ok(()) => next.run().await,
            Err(cause) => next.refuse(Overloaded, cause),
        }
    }
}
