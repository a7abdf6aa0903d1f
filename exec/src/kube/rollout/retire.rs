//! Removes releases, callers first.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::manifests::holds_files;
use super::{Rollout, survey};
use crate::kubectl::{Object, labels};

/// How long a pod may take to go, beyond its grace period.
const SLACK: Duration = Duration::from_secs(60);

impl Rollout<'_> {
    /// Deletes each object of the app's releases whose reference is not in `kept`.
    pub(super) async fn retire(&mut self, kept: &[String]) -> Result<()> {
        let mut all = survey::releases(&self.kubectl, &self.app).await?;
        all.retain(|object| !kept.contains(&object.reference()));
        let mut turns = BTreeMap::<usize, Vec<&Object>>::new();
        for workload in all.iter().filter(|object| object.is_workload()) {
            turns.entry(workload.order().unwrap_or_default()).or_default().push(workload);
        }
        for workloads in turns.values() {
            self.tell(&format!(
                "stopping {}",
                Vec::from_iter(workloads.iter().map(|workload| workload.name())).join(", ")
            ));
            self.kubectl.delete(workloads.iter().copied()).await?;
            self.await_end(workloads).await?;
        }
        // A release is known by its files, so those go last.
        self.kubectl
            .delete(all.iter().filter(|object| !object.is_workload() && !holds_files(object)))
            .await?;
        self.kubectl.delete(all.iter().filter(|object| holds_files(object))).await
    }

    async fn await_end(&mut self, workloads: &[&Object]) -> Result<()> {
        let grace = |workload: &&Object| {
            workload.0["spec"]["template"]["spec"]["terminationGracePeriodSeconds"].as_u64()
        };
        let grace = Duration::from_secs(workloads.iter().filter_map(grace).max().unwrap_or(0));
        let began = Instant::now();
        loop {
            self.pause().await?;
            let pods = self.kubectl.list("pods", &format!("{}={}", labels::APP, self.app)).await?;
            let is_of = |pod: &Object, workload: &Object| {
                let owner =
                    if workload.kind() == "Deployment" { "ReplicaSet" } else { workload.kind() };
                [labels::ID, labels::NODE].iter().all(|key| pod.label(key) == workload.label(key))
                    && pod.0["metadata"]["ownerReferences"][0]["kind"] == owner
            };
            let mut left = pods.iter().filter(|pod| !pod.has_ended());
            let Some(pod) = left.find(|pod| workloads.iter().any(|workload| is_of(pod, workload)))
            else {
                return Ok(());
            };
            ensure!(
                began.elapsed() < grace + SLACK,
                "the pod {} does not stop; see to its machine, and run this again",
                pod.name()
            );
        }
    }
}
