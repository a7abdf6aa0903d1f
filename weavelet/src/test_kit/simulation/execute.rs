//! Runs one schedule, on one thread and on virtual time.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::cluster::Cluster;
use super::schedule::{Action, Event, Schedule};
use super::{Failure, Workload, World};
use crate::test_kit::blueprint::Blueprint;
use crate::{Error, Result};

/// In virtual time.
const TIMEOUT: Duration = Duration::from_secs(3600);
/// Longer than any delay, so that stragglers have landed before the invariant is checked.
const SETTLING_TIME: Duration = Duration::from_secs(5);

pub(super) fn execute<W: Workload>(
    blueprint: Blueprint,
    replicas: usize,
    schedule: &Schedule<W::Op>,
    seed: u64,
) -> Result<(), Failure> {
    let mut history = Vec::new();
    let run = || -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()?;
        fastrand::seed(seed);
        runtime.block_on(async {
            let cluster = Cluster::new(blueprint.build()?, replicas)?;
            cluster.built.run_release_tasks(cluster.state_dir.path()).await?;
            let played = tokio::spawn(play::<W>(Arc::clone(&cluster), schedule.clone()));
            let result = tokio::time::timeout(TIMEOUT, played).await;
            history = cluster.close();
            result
                .map_err(|_| Error::msg("the run had not ended after an hour of virtual time"))?
                .map_err(panicked)?
        })
    };
    run().map_err(|error| Failure { seed, error: error.to_string(), history, replays: true })
}

/// tokio's own text has the task's id, which no two runs share.
fn panicked(error: tokio::task::JoinError) -> Error {
    let message =
        error.try_into_panic().map(|panic| crate::base::error::panic_message(&*panic).to_owned());
    Error::msg(message.unwrap_or_else(|_| "a task was cancelled".to_owned()))
}

async fn play<W: Workload>(cluster: Arc<Cluster>, schedule: Schedule<W::Op>) -> Result<()> {
    let workload = Arc::new(W::start(&World(Arc::clone(&cluster))).await?);
    cluster.record(true);
    let mut events = JoinSet::new();
    for Event { at_millis, action } in schedule.0 {
        let cluster = Arc::clone(&cluster);
        let workload = Arc::clone(&workload);
        events.spawn(async move {
            sleep(Duration::from_millis(at_millis)).await;
            match action {
                Action::Restart { replica, down_millis } => {
                    cluster.restart(replica, Duration::from_millis(down_millis)).await
                }
                Action::Sicken { replica, sickness, millis } => {
                    cluster.sicken(replica, sickness, Duration::from_millis(millis)).await;
                    Ok(())
                }
                Action::Apply(None, conditions) => {
                    cluster.set_background(conditions);
                    Ok(())
                }
                Action::Apply(Some(op), conditions) => {
                    cluster
                        .operation(format!("{op:?}"), conditions)
                        .around(workload.apply(op))
                        .await
                }
            }
        });
    }
    while let Some(ended) = events.join_next().await {
        ended.map_err(panicked)??;
    }
    sleep(SETTLING_TIME).await;
    cluster.set_background(Vec::new());
    sleep(SETTLING_TIME).await;
    cluster.record(false);
    workload.check().await
}
