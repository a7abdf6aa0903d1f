//! Runs a release's tasks as units, which outlast the controller's rounds, and the controller too.
//!
//! A task has the same unit in every release, so systemd never runs two of it on this host.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::Deployment;

use super::{Host, Wait, systemd};
use crate::base::file::{Mode, write_file};
use crate::gate::Run;
use crate::hosts::order::TaskFacts;
use crate::hosts::state::Deployed;
use crate::hosts::units;

/// Whom a task's unit was written for.
#[derive(PartialEq, Serialize, Deserialize)]
struct Owner {
    release: String,
    run: String,
}

impl Host {
    /// There once the task has succeeded for this release.
    fn receipt(&self, release: &str, task: &str) -> PathBuf {
        self.home.release(release).join(".weaver/done").join(task)
    }

    pub(super) fn release_tasks(&self, release: &str, deployment: &Deployment) -> Vec<TaskFacts> {
        let facts = |task: usize| {
            let name = deployment.manifest.tasks[task].name.clone();
            let node = deployment.topology.nodes[deployment.node_of_task(task)].name.value.clone();
            TaskFacts { is_done: self.receipt(release, &name).exists(), name, node }
        };
        deployment.manifest.release_tasks().map(facts).collect()
    }

    /// The tasks that are running here, for any release.
    pub(super) fn running_tasks(&self) -> Result<Vec<String>> {
        let tasks = systemd::tasks(&self.names)?;
        let states =
            systemd::properties(&Vec::from_iter(tasks.iter().map(|task| self.names.task(task))))?;
        Ok(tasks
            .into_iter()
            .zip(states)
            .filter(|(_, unit)| unit.is_changing())
            .map(|(task, _)| task)
            .collect())
    }

    /// Waits for the end of the task, which an earlier run has begun.
    pub(super) fn await_task(&self, task: &str, wait: &Wait) -> Result<bool> {
        let has_ended =
            wait.poll(|| Ok(!self.running_tasks()?.iter().any(|running| running == task)))?;
        ensure!(has_ended || !wait.is_last, "the task `{task}` is still running after a day");
        Ok(has_ended)
    }

    pub(super) fn run_task(
        &self,
        of: &Deployed,
        task: &str,
        run: &Run,
        wait: &Wait,
    ) -> Result<bool> {
        let unit = self.names.task(task);
        let own = Owner { release: of.target.release.clone(), run: run.id.clone() };
        let units = std::slice::from_ref(&unit);
        loop {
            if !self.await_task(task, wait)? {
                return Ok(false);
            }
            let is_own = systemd::task_record::<Owner>(&unit).is_some_and(|owner| owner == own);
            if is_own
                && systemd::properties(units)?.iter().any(|unit| unit.active_state == "failed")
            {
                bail!(
                    "the task `{task}` has failed. Its last lines:\n{}",
                    systemd::last_lines(&unit).trim_end()
                );
            }
            self.collect_task(task)?;
            if self.receipt(&own.release, task).exists() {
                return Ok(true);
            }
            ensure!(!is_own, "the task `{task}` was stopped before its end");
            let deployment = self.inspect(&own.release)?;
            let index = deployment.manifest.tasks.iter().position(|known| known.name == task);
            let install = self.install(of, &deployment, 0);
            let text = units::of_task(
                &deployment,
                index.context("the release has no such task")?,
                &install,
                true,
            )?;
            systemd::write(&[(unit.clone(), text + &systemd::record_of_task(&own)?)].into())?;
            systemd::reload(&self.names)?;
            systemd::systemctl(&["start", "--no-block"], units)?;
        }
    }

    /// Removes the unit of a task that has ended, and notes if it has succeeded.
    fn collect_task(&self, task: &str) -> Result<()> {
        let units = [self.names.task(task)];
        let Some(Owner { release, .. }) = systemd::task_record(&units[0]) else { return Ok(()) };
        let has_succeeded =
            systemd::properties(&units)?.iter().any(|unit| unit.active_state == "active");
        if has_succeeded && self.home.release(&release).exists() {
            write_file(&self.receipt(&release, task), "", Mode::Public)?;
        }
        systemd::remove(&units)
    }

    /// Tasks that still run are left to their end, unless `is_forced`.
    pub(super) fn collect_tasks(&self, is_forced: bool) -> Result<()> {
        let running = self.running_tasks()?;
        let all = systemd::tasks(&self.names)?;
        all.iter()
            .filter(|task| is_forced || !running.contains(task))
            .try_for_each(|task| self.collect_task(task))
    }
}
