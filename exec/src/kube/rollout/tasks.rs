//! Release tasks, each as a Job.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::Rollout;
use crate::kubectl::{Object, labels};

const LONGEST: Duration = Duration::from_secs(24 * 3600);
/// How many Jobs of earlier releases stay, so that going back to one does not run its tasks again.
const KEPT: usize = 16;

fn has_ended(job: &Object) -> bool {
    job.is("Complete") || job.is("Failed")
}

impl Rollout<'_> {
    async fn jobs(&self) -> Result<Vec<Object>> {
        let mut jobs = self.kubectl.list("jobs", &format!("{}={}", labels::APP, self.app)).await?;
        jobs.retain(|job| job.order().is_some());
        Ok(jobs)
    }

    /// Does nothing if it has succeeded before.
    pub(super) async fn run_task(&mut self, job: &Object) -> Result<()> {
        match self.outcome(job).await? {
            Some(earlier) if earlier.is("Complete") => return Ok(()),
            earlier => self.kubectl.delete(earlier.iter()).await?,
        }
        self.tell(&format!("running {}", job.reference()));
        self.kubectl.apply(std::slice::from_ref(job)).await?;
        if !self.outcome(job).await?.is_some_and(|ended| ended.is("Complete")) {
            bail!(
                "the release task {} failed{}",
                job.reference(),
                self.kubectl.last_words(job).await
            );
        }
        Ok(())
    }

    /// Waits until none of the app's tasks runs, so that two never overlap.
    async fn outcome(&mut self, job: &Object) -> Result<Option<Object>> {
        let began = Instant::now();
        let mut awaited = String::new();
        loop {
            let jobs = self.jobs().await?;
            let Some(running) = jobs.iter().find(|listed| !has_ended(listed)) else {
                return Ok(jobs.into_iter().find(|listed| listed.name() == job.name()));
            };
            ensure!(began.elapsed() < LONGEST, "{} has not ended in a day", running.reference());
            if running.name() != job.name()
                && std::mem::replace(&mut awaited, running.reference()) != running.reference()
            {
                self.tell(&format!("waiting for {awaited}, from an earlier run"));
            }
            if began.elapsed().as_secs() >= self.options.ready_timeout
                && let Some(cause) = self.obstacle(running).await?
            {
                bail!(
                    "{} has not begun when the ready timeout is over: {cause}",
                    running.reference()
                );
            }
            self.pause().await?;
        }
    }

    /// Why a Job has not begun, if it has not.
    async fn obstacle(&self, job: &Object) -> Result<Option<String>> {
        let selector = format!("batch.kubernetes.io/job-name={}", job.name());
        Ok(match self.kubectl.list("pods", &selector).await?.first() {
            Some(pod) => self.kubectl.obstacle(pod).await,
            None => Some("it has no pod".to_owned()),
        })
    }

    /// A task that has begun is left to end. Any other might begin at any time, or hold up the next for ever.
    pub(super) async fn drop_waiting_tasks(&self) -> Result<()> {
        for job in self.jobs().await?.iter().filter(|job| !has_ended(job)) {
            if self.obstacle(job).await?.is_some() {
                self.kubectl.delete([job].into_iter()).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn forget_old_tasks(&self, own: &[Object]) -> Result<()> {
        let mut jobs = self.jobs().await?;
        jobs.retain(|job| has_ended(job) && own.iter().all(|kept| kept.name() != job.name()));
        jobs.sort_by_key(|job| job.0["metadata"]["creationTimestamp"].to_string());
        self.kubectl.delete(jobs.iter().rev().skip(KEPT)).await
    }
}
