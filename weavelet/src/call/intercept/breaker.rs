//! An interceptor that stops calling what keeps failing.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Call, Interceptor, Next, Outcome};
use crate::RemoteErrorKind::{DeadlineExceeded, Overloaded, Panicked, Unavailable};
use crate::policy::Circuit;

/// Refuses calls to a component as [`Unavailable`] for a while, once several in a row have failed.
///
/// It belongs on the calling side, and keeps count for each component apart. A call has failed if
/// it was unavailable, overloaded, late or panicked; an error that the method returned is an answer.
/// A call that was overdue before it was made does not count.
#[derive(Debug)]
pub struct CircuitBreaker {
    /// What each component's circuit begins as.
    closed: Circuit,
    circuits: Mutex<HashMap<&'static str, Circuit>>,
}

impl CircuitBreaker {
    /// Opens after `failures` in a row. It then lets one call through after each `pause`, and
    /// closes when one is answered.
    pub fn new(failures: u32, pause: Duration) -> Self {
        Self { closed: Circuit::new(failures, pause), circuits: Mutex::default() }
    }

    fn with_circuit<R>(&self, call: &Call, act: impl FnOnce(&mut Circuit) -> R) -> R {
        act(self.circuits.lock().entry(call.component()).or_insert(self.closed))
    }
}

#[async_trait::async_trait]
impl Interceptor for CircuitBreaker {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        // A call that is overdue already says nothing about the component.
        let now = Instant::now().into_std();
        if crate::CallContext::current().deadline().is_some_and(|deadline| deadline <= now) {
            return next.run().await;
        }
        if !self.with_circuit(call, |circuit| circuit.admit(now)) {
            return next.refuse(Unavailable, "the circuit breaker is open");
        }
        let outcome = next.run().await;
        let kind = outcome.failure().map(crate::RemoteError::kind);
        let failed = matches!(kind, Some(Unavailable | Overloaded | DeadlineExceeded | Panicked));
        self.with_circuit(call, |circuit| circuit.record(failed, Instant::now().into_std()));
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::call::intercept::Side;

    #[test]
    fn each_component_has_a_circuit_of_its_own() {
        let breaker = CircuitBreaker::new(1, Duration::MAX);
        let now = Instant::now().into_std();
        let [a, b] = ["A", "B"].map(|component| Call {
            caller: "",
            component,
            method: "",
            side: Side::Calling,
            remote: true,
            arguments: None,
        });
        breaker.with_circuit(&a, |circuit| circuit.record(true, now));
        assert_eq!([a, b].map(|call| breaker.with_circuit(&call, |c| c.admit(now))), [false, true]);
    }
}
