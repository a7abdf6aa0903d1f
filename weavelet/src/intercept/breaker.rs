//! An interceptor that stops calling what keeps failing.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Call, Interceptor, Next, Outcome};
use crate::RemoteErrorKind::{DeadlineExceeded, Overloaded, Panicked, Unavailable};

/// Refuses calls to a component as [`Unavailable`] for a while, once several in a row have failed.
///
/// It belongs on the calling side, and keeps count for each component apart. A call has failed if
/// it was unavailable, overloaded, late or panicked; an error that the method returned is an answer.
#[derive(Debug)]
pub struct CircuitBreaker {
    threshold: u32,
    pause: Duration,
    circuits: Mutex<HashMap<&'static str, Circuit>>,
}

#[derive(Debug, Default)]
struct Circuit {
    failures: u32,
    open_since: Option<Instant>,
}

impl CircuitBreaker {
    /// Opens after `failures` in a row. It then lets one call through after each `pause`, and
    /// closes when one is answered.
    pub fn new(failures: u32, pause: Duration) -> Self {
        Self { threshold: failures, pause, circuits: Mutex::default() }
    }

    fn admit(&self, component: &'static str, now: Instant) -> bool {
        match &mut self.circuits.lock().entry(component).or_default().open_since {
            Some(since) if now - *since < self.pause => return false,
            Some(since) => *since = now,
            None => {}
        }
        true
    }

    fn record(&self, component: &'static str, failed: bool, now: Instant) {
        let mut circuits = self.circuits.lock();
        let circuit = circuits.entry(component).or_default();
        circuit.failures = if failed { circuit.failures.saturating_add(1) } else { 0 };
        circuit.open_since = (failed && circuit.failures >= self.threshold).then_some(now);
    }
}

#[async_trait::async_trait]
impl Interceptor for CircuitBreaker {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        if !self.admit(call.component(), Instant::now()) {
            return next.refuse(Unavailable, "the circuit breaker is open");
        }
        let outcome = next.run().await;
        let kind = outcome.failure().map(crate::RemoteError::kind);
        let failed = matches!(kind, Some(Unavailable | Overloaded | DeadlineExceeded | Panicked));
        self.record(call.component(), failed, Instant::now());
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_probes_once_and_closes() {
        let (breaker, start) = (CircuitBreaker::new(2, Duration::from_secs(1)), Instant::now());
        let later = start + Duration::from_secs(1);
        breaker.record("A", true, start);
        assert!(breaker.admit("A", start));
        breaker.record("A", true, start);
        assert!(!breaker.admit("A", start) && breaker.admit("B", start));
        assert!(breaker.admit("A", later) && !breaker.admit("A", later));
        breaker.record("A", false, later);
        assert!(breaker.admit("A", later));
    }
}
