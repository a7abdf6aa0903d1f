//! Interceptors that shed calls beyond a limit.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::{Call, Interceptor, Next, Outcome};
use crate::RemoteErrorKind::Overloaded;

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
pub struct RateLimit {
    calls: u32,
    period: Duration,
    /// When the calls let in so far will have been paid for.
    paid_at: Mutex<Option<Instant>>,
}

impl RateLimit {
    /// Lets in `calls` in each `period` on average, and as many in one burst.
    pub fn new(calls: u32, period: Duration) -> Self {
        let period = period.min(Duration::from_secs(u32::MAX.into()));
        Self { calls, period, paid_at: Mutex::new(None) }
    }

    fn admit(&self, now: Instant) -> bool {
        let Some(cost) = self.period.checked_div(self.calls) else { return false };
        let mut paid_at = self.paid_at.lock();
        let with_this = paid_at.map_or(now, |paid_at| paid_at.max(now)) + cost;
        let fits = with_this <= now + self.period;
        if fits {
            *paid_at = Some(with_this);
        }
        fits
    }
}

#[async_trait::async_trait]
impl Interceptor for RateLimit {
    async fn intercept(&self, _: &Call, next: Next<'_>) -> Outcome {
        if self.admit(Instant::now()) {
            return next.run().await;
        }
        next.refuse(
            Overloaded,
            format!("the limit of {} calls in {:?} is reached", self.calls, self.period),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_let_in_and_then_the_average() {
        let (limit, start) = (RateLimit::new(4, Duration::from_secs(1)), Instant::now());
        let admitted =
            |millis| (0..10).filter(|_| limit.admit(start + Duration::from_millis(millis))).count();
        assert_eq!([0, 100, 500, 60_000].map(admitted), [4, 0, 2, 4]);
    }
}
