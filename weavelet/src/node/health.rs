//! Asks components how they are.

use std::sync::Arc;
use std::time::Duration;

use weavelet_wire::handshake::State;

use super::{Node, Unit};
use crate::Error;

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a lazy component counts as unhealthy after its `start` has failed.
const SHUNNED: Duration = Duration::from_secs(5);

impl Node {
    /// Calls the component's `health`, if it has one, and logs any change.
    pub(super) async fn check_health(&self, unit: &Unit) -> State {
        let Some(health) = unit.instance.get().and_then(|instance| instance.health.as_ref()) else {
            *unit.health_error.lock() = None;
            return State::Ready;
        };
        let result = tokio::time::timeout(TIMEOUT, unit.hook(health)).await;
        let result = result.unwrap_or_else(|_| Err(Error::msg("`health` took more than 2s")));
        let error = result.err().map(|error| error.to_string());
        let was_healthy =
            std::mem::replace(&mut *unit.health_error.lock(), error.clone()).is_none();
        let label = &unit.origin.component;
        match &error {
            Some(error) if was_healthy => tracing::warn!("`{label}` is unhealthy: {error}"),
            None if !was_healthy => tracing::info!("`{label}` is healthy again"),
            _ => {}
        }
        if error.is_some() { State::Unhealthy } else { State::Ready }
    }

    /// Steers calls away from a lazy component that has failed to start. Only a call starts it
    /// again, so after a while it must be offered one.
    pub(super) fn shun(self: &Arc<Self>, unit: &Arc<Unit>, error: &Error) {
        if unit.health_error.lock().replace(error.to_string()).is_some() {
            return;
        }
        tracing::warn!("{error}");
        self.publish(unit, State::Unhealthy);
        let (node, unit) = (Arc::clone(self), Arc::clone(unit));
        self.spawn(async move {
            tokio::time::sleep(SHUNNED).await;
            if unit.instance.get().is_none() {
                node.publish(&unit, node.check_health(&unit).await);
            }
        });
    }

    pub(super) async fn watch_health(self: Arc<Self>, unit: Arc<Unit>) {
        let watch = async {
            loop {
                tokio::time::sleep(INTERVAL).await;
                let state = self.check_health(&unit).await;
                if state != unit.state() {
                    self.publish(&unit, state);
                }
            }
        };
        unit.shutdown.run_until_cancelled(watch).await;
    }
}
