//! Asks components how they are.

use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::peer::handshake::State;

use super::{HostedPart, Node};
use crate::Error;

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a lazy component counts as unhealthy after its `start` has failed.
const AFTER_FAILED_START: Duration = Duration::from_secs(5);

impl HostedPart {
    /// Calls the component's `health`, if it has one, and logs any change.
    pub(super) async fn check_health(&self) -> State {
        let Some(health) = self.instance().and_then(|instance| instance.health.as_ref()) else {
            *self.health_error.lock() = None;
            return State::Ready;
        };
        let result = tokio::time::timeout(TIMEOUT, self.hook(health)).await;
        let result = result.unwrap_or_else(|_| Err(Error::msg("`health` took more than 2s")));
        let error = result.err().map(|error| error.to_string());
        let was_healthy =
            std::mem::replace(&mut *self.health_error.lock(), error.clone()).is_none();
        let label = self.label();
        match &error {
            Some(error) if was_healthy => tracing::warn!("`{label}` is unhealthy: {error}"),
            None if !was_healthy => tracing::info!("`{label}` is healthy again"),
            _ => {}
        }
        if error.is_some() { State::Unhealthy } else { State::Ready }
    }
}

impl Node {
    /// Steers calls away from a lazy component that has failed to start. Only a call starts it
    /// again, so after a while it must be offered one.
    pub(super) fn report_failed_start(self: &Arc<Self>, part: &Arc<HostedPart>, error: &Error) {
        if part.health_error.lock().replace(error.to_string()).is_some() {
            return;
        }
        tracing::warn!("{error}");
        self.progress.publish(part, State::Unhealthy);
        let node = Arc::clone(self);
        let part = Arc::clone(part);
        self.spawner.spawn(async move {
            tokio::time::sleep(AFTER_FAILED_START).await;
            if part.instance().is_none() {
                node.progress.publish(&part, part.check_health().await);
            }
        });
    }

    pub(super) async fn watch_health(self: Arc<Self>, part: Arc<HostedPart>) {
        let watch = async {
            loop {
                tokio::time::sleep(INTERVAL).await;
                let state = part.check_health().await;
                if state != part.own_state() {
                    self.progress.publish(&part, state);
                }
            }
        };
        part.lifecycle.shutdown.run_until_cancelled(watch).await;
    }
}
