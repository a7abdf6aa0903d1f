//! A process that runs one task, and ends.

use std::pin::pin;
use std::time::Duration;

use super::BoundNode;
use super::stop::StopRequest;
use crate::{Error, Result, TaskArgs};

pub(super) async fn run(
    bound: &BoundNode,
    (task, args): (usize, TaskArgs),
    request: &StopRequest,
    drain_timeout: Duration,
) -> Result<()> {
    let mut running = pin!(bound.node.run_task(task, args));
    if let Some(result) = request.token().run_until_cancelled(&mut running).await {
        return result;
    }
    tracing::warn!("stopping the task");
    // Even if it winds up in good order, it has not done all its work.
    if bound.node.interrupt_task(task) {
        tokio::time::timeout(drain_timeout, running).await.unwrap_or(Ok(()))?;
    }
    Err(Error::msg("the task was interrupted"))
}
