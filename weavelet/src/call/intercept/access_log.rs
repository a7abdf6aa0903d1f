//! An interceptor that logs each call.

use tokio::time::Instant;

use super::{Call, Interceptor, Next, Outcome};

/// Logs each call as it ends, at level `info` with the target `access`.
///
/// The fields are `caller`, `callee`, `method`, `remote`, `micros` and `outcome`, which is `ok`,
/// `error`, `cancelled` or why the call failed. Arguments and metadata are never logged.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct AccessLog;

impl AccessLog {
    /// An access log.
    pub fn new() -> Self {
        Self
    }
}

/// Logs when it is dropped, so that a cancelled call is logged too.
struct Line<'a> {
    call: &'a Call,
    start: Instant,
    outcome: String,
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        let Call { caller, component: callee, method, remote, .. } = *self.call;
        let micros = self.start.elapsed().as_micros() as u64;
        let outcome = &*self.outcome;
        tracing::info!(target: "access", caller, callee, method, remote, micros, outcome, "call");
    }
}

#[async_trait::async_trait]
impl Interceptor for AccessLog {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        let mut line = Line { call, start: Instant::now(), outcome: "cancelled".to_owned() };
        let outcome = next.run().await;
        line.outcome = match outcome.failure() {
            Some(failure) => failure.to_string(),
            None => if outcome.is_ok() { "ok" } else { "error" }.to_owned(),
        };
        drop(line);
        outcome
    }
}
