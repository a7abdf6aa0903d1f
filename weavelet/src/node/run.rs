//! Runs a part's `run`. That of a singleton first waits for its turn.

use std::convert::Infallible;
use std::fs::File;
use std::sync::Arc;

use super::part::RunPhase;
use super::{HostedPart, Node};
use crate::base::lock::{self, Excludes};
use crate::{Result, Schedule, Shutdown};

impl Node {
    pub(super) async fn run_part(self: Arc<Self>, part: Arc<HostedPart>) {
        let Some(run) = part.instance().and_then(|instance| instance.run.as_ref()) else { return };
        let shutdown = &part.lifecycle.shutdown;
        let lock = match shutdown.run_until_cancelled(self.wait_to_run(&part)).await {
            None => return,
            Some(Ok(lock)) => lock,
            Some(Err(error)) => return self.end_run(&part, Err(error)),
        };
        // What `run` has spawned may outlive it, so the lock lasts until the process ends.
        let lock = std::mem::ManuallyDrop::new(lock);
        part.set_run_phase(RunPhase::Running);
        let running = async {
            let result = part.hook(|| run(Shutdown::new(shutdown.clone()))).await;
            let has_heeded_shutdown = shutdown.is_cancelled();
            let may_have_spawned_loop = result.is_ok() && !has_heeded_shutdown;
            self.end_run(&part, result);
            shutdown.cancelled().await;
            if may_have_spawned_loop {
                for schedule in self.schedules_of(&part) {
                    schedule.round_ended().await;
                }
            }
            has_heeded_shutdown
        };
        let has_heeded_shutdown = tokio::select! {
            biased;
            has_heeded_shutdown = running => has_heeded_shutdown,
            never = self.end_if_replaced(&part) => match never {},
        };
        // A node whose release has been replaced may stay for long, and its successor must not wait for that.
        if has_heeded_shutdown && !self.progress.is_draining() {
            drop(std::mem::ManuallyDrop::into_inner(lock));
        }
    }

    pub(super) fn schedules_of(&self, part: &HostedPart) -> Vec<Schedule> {
        let mut all = self.schedules();
        all.retain(|schedule| schedule.is_of(self.graph.full_name(part.id)));
        all
    }

    pub(super) fn end_run(&self, part: &HostedPart, result: Result<()>) {
        part.set_run_phase(RunPhase::Ended);
        let result = result
            .map_err(|error| error.context(format_args!("the `run` of `{}` failed", part.label())));
        if result.is_err() || self.graph.assembly.manifest.components[part.id].is_main() {
            self.progress.end(result);
        }
    }

    /// Tells a singleton to end its `run` once another release has taken the place of this one.
    async fn end_if_replaced(&self, part: &HostedPart) -> Infallible {
        if self.graph.assembly.parts[part.id].recipe.singleton {
            self.release.until(|release| release.ends_singletons(&self.graph.plan)).await;
            tracing::warn!("stopping `{}`, since this release has been replaced", part.label());
            self.release.change(|release| release.has_stopped_singleton = true);
            part.lifecycle.shutdown.cancel();
        }
        std::future::pending().await
    }

    /// Waits until the node has started. A singleton also waits until this release is the current
    /// one, and until it has the lock that this returns.
    async fn wait_to_run(&self, part: &HostedPart) -> Result<Option<File>> {
        self.progress.started().await;
        if !self.graph.assembly.parts[part.id].recipe.singleton {
            return Ok(None);
        }
        let plan = &self.graph.plan;
        // By its full name, since the shortest can differ between two releases.
        let name = self.graph.full_name(part.id);
        self.release.until(|release| release.lets_singleton_begin(plan, name)).await;
        if self.progress.is_draining() {
            std::future::pending::<()>().await;
        }
        if !self.locks_singletons {
            return Ok(None);
        }
        lock::pass_guard(&plan.singleton_guard, name).await?;
        self.lock_on_host(part, Excludes::All).await
    }

    pub(super) async fn lock_on_host(
        &self,
        part: &HostedPart,
        excludes: Excludes,
    ) -> Result<Option<File>> {
        let name = self.graph.full_name(part.id);
        match self.supplier.info.state_dir() {
            Ok(dir) => lock::acquire(&dir.join(format!(".singleton-{name}.lock")), name, excludes)
                .await
                .map(Some),
            // A bare binary may be in a container with nowhere to write, where no node is either.
            Err(error) if self.graph.plan.address.is_none() => {
                tracing::warn!("`{}` runs without its lock: {error}", part.label());
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
