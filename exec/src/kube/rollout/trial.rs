//! Watches the pods of a new release, and holds them to the gate.

use std::collections::{HashMap, HashSet};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::join_all;
use weavelet_wire::operator::control::{
    GetStatus, NodeStatus, PauseRounds, RunStatus, ShedConnections,
};
use weavelet_wire::operator::rollout::Figures;

use super::Rollout;
use super::manifests::Manifests;
use crate::fleet::{Fleet, NodeInstance};
use crate::gate::check;
use crate::gate::evidence::{Evidence, Outlook, Sighting};
use crate::kubectl::{Kubectl, Object, Tunnels, labels};

const TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_ROUND: Duration = Duration::from_secs(3600);
/// A pod that has not answered for this long is in no round worth waiting for.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// It outlasts the wait for the pod's turn to stop, and ends by itself if this process dies.
const PAUSE: PauseRounds = PauseRounds { millis: 120_000 };
/// It is asked for again at each look, so that it ends by itself with this process.
const SHED: ShedConnections = ShedConnections { millis: 10_000 };

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// No user reaches it yet.
    Unreached,
    OnTrial,
    /// Its figures no longer count.
    Committed,
}

pub(super) struct Trial<'a> {
    fleet: &'a Fleet,
    tunnels: Tunnels,
    selector: String,
    id: String,
    /// The release that runs beside it.
    old_id: Option<String>,
    /// By uid, the pods that were there before, and how often they had restarted.
    before: HashMap<String, u64>,
    were_ready: HashSet<String>,
    /// By uid.
    replicas: HashMap<String, NodeInstance>,
    /// All that the old release had done when this run began.
    baseline: Option<Figures>,
    evidence: Evidence,
}

impl<'a> Trial<'a> {
    pub(super) fn new(fleet: &'a Fleet, kubectl: &Kubectl, app: &str, id: &str) -> Self {
        Self {
            fleet,
            tunnels: Tunnels::new(kubectl.clone()),
            selector: format!("{}={app}", labels::APP),
            id: id.to_owned(),
            old_id: None,
            before: HashMap::new(),
            were_ready: HashSet::new(),
            replicas: HashMap::new(),
            baseline: None,
            evidence: Evidence::default(),
        }
    }

    /// The pods of the new release, and those of the old.
    async fn pods(&self) -> Result<[Vec<Object>; 2]> {
        let mut old = self.tunnels.pods(&self.selector).await?;
        let new = old.extract_if(.., |pod| pod.label(labels::ID) == self.id).collect();
        old.retain(|pod| self.old_id.as_deref() == Some(pod.label(labels::ID)));
        Ok([new, old])
    }

    pub(super) async fn begin(&mut self, live: Option<&str>) -> Result<()> {
        self.old_id = live.filter(|live| *live != self.id).map(str::to_owned);
        let [same, old] = self.pods().await?;
        self.before = same.iter().map(|pod| (pod.uid().to_owned(), pod.restarts())).collect();
        if live.is_some() {
            let pods = if self.old_id.is_some() { old } else { same };
            let mut sum = Figures::default();
            let mut reports = Vec::new();
            for (pod, report) in self.sightings(&pods).await {
                match report {
                    Ok(report) => reports.push(report),
                    Err(cause) => {
                        note!("warning: the live release's figures lack those of {pod}: {cause}")
                    }
                }
            }
            reports.iter().for_each(|report| sum.add(&report.lifetime));
            self.evidence.update_old(reports);
            self.baseline = Some(sum);
        }
        Ok(())
    }

    async fn sightings(&mut self, pods: &[Object]) -> Vec<Sighting> {
        let statuses = self.statuses(pods).await.into_iter();
        let sighting = |(pod, status): (&Object, Result<NodeStatus, String>)| {
            (format!("the pod {}", pod.name()), status.map(|status| status.report))
        };
        statuses.map(sighting).collect()
    }

    async fn statuses<'p>(
        &mut self,
        pods: &'p [Object],
    ) -> Vec<(&'p Object, Result<NodeStatus, String>)> {
        let asking = pods.iter().map(async |pod| {
            let replica = match self.replicas.get(pod.uid()) {
                Some(known) => known.clone(),
                None => self.fleet.reach_pod(&self.tunnels, pod).await?,
            };
            Some((pod, replica.ask(&GetStatus {}, TIMEOUT).await, replica))
        });
        let mut statuses = Vec::new();
        for (pod, status, replica) in join_all(asking).await.into_iter().flatten() {
            // A broken tunnel is opened again at the next look.
            self.replicas.remove(pod.uid());
            self.replicas.extend(status.is_ok().then(|| (pod.uid().to_owned(), replica)));
            statuses.push((pod, status));
        }
        statuses
    }

    /// Pauses the schedules of the pods that were there before, and waits up to an hour for their rounds to end.
    pub(super) async fn await_rounds(&mut self, rollout: &mut Rollout<'_>) -> Result<()> {
        let began = Instant::now();
        let mut last_answers = began;
        let mut told = HashSet::new();
        while began.elapsed() < LONGEST_ROUND {
            let [mut pods, old] = self.pods().await?;
            pods.retain(|pod| self.before.contains_key(pod.uid()));
            pods.extend(old);
            pods.retain(Object::has_singleton);
            let is_known = |pod: &Object| self.replicas.contains_key(pod.uid());
            let mut are_all_known = pods.iter().all(is_known);
            let replicas = pods.iter().filter_map(|pod| self.replicas.get(pod.uid()));
            join_all(replicas.map(|replica| replica.ask(&PAUSE, TIMEOUT))).await;

            let mut under_way = Vec::new();
            for (_, status) in self.statuses(&pods).await {
                are_all_known &= status.is_ok();
                let schedules = status.into_iter().flat_map(|status| status.schedules);
                under_way.extend(schedules.filter(|schedule| schedule.under_way.is_some()));
            }
            if !under_way.is_empty() {
                last_answers = Instant::now();
            } else if are_all_known || last_answers.elapsed() > LONGEST_SILENCE {
                break;
            }
            for schedule in under_way.iter().filter(|schedule| told.insert(schedule.name.clone())) {
                rollout.tell(&format!(
                    "letting the round of {} finish, for up to an hour",
                    schedule.name
                ));
            }
            rollout.pause().await?;
        }
        Ok(())
    }

    /// Waits until the `run` of each singleton of the new release has begun.
    pub(super) async fn await_singletons(&mut self, rollout: &mut Rollout<'_>) -> Result<()> {
        let began = Instant::now();
        loop {
            self.watch(rollout, Duration::ZERO, Stage::Committed).await?;
            let [pods, _] = self.pods().await?;
            let is_waiting = |status: &NodeStatus| {
                status
                    .components
                    .iter()
                    .any(|part| matches!(part.run, Some(RunStatus::Waiting { .. })))
            };
            let statuses = self.statuses(&pods).await;
            let waiting = statuses.iter().find(|(_, status)| status.as_ref().is_ok_and(is_waiting));
            let Some((pod, _)) = waiting else { return Ok(()) };
            if began.elapsed().as_secs() >= rollout.options.ready_timeout {
                return Err(self
                    .failure(
                        pod,
                        "has a singleton that has not begun when the ready timeout is over",
                    )
                    .await);
            }
        }
    }

    async fn failure(&self, pod: &Object, cause: &str) -> anyhow::Error {
        let words = self.tunnels.kubectl.last_words(pod).await;
        anyhow::anyhow!("the pod {} {cause}{words}", pod.name())
    }

    /// Fails if a pod has crashed, or if one is not Ready when it `is_late`.
    pub(super) async fn check_start(&self, is_late: bool) -> Result<()> {
        let [pods, _] = self.pods().await?;
        let new = pods.iter().filter(|pod| !self.before.contains_key(pod.uid()));
        if let Some(pod) = new.clone().find(|pod| pod.restarts() > 0) {
            return Err(self.failure(pod, "failed to start").await);
        }
        // Callers wait for their callees, so a pod that cannot even run is the likelier cause.
        let late = new.filter(|pod| is_late && !pod.is("Ready"));
        if let Some(pod) = late.max_by_key(|pod| pod.obstacle().is_some()) {
            let cause = self
                .tunnels
                .kubectl
                .obstacle(pod)
                .await
                .map(|cause| format!(": {cause}"))
                .unwrap_or_default();
            return Err(self
                .failure(pod, &format!("is not Ready when the ready timeout is over{cause}"))
                .await);
        }
        Ok(())
    }

    pub(super) async fn ask_checks(
        &self,
        rollout: &mut Rollout<'_>,
        new: &Manifests,
    ) -> Result<()> {
        let [pods, _] = self.pods().await?;
        let topology = &self.fleet.topology;
        for check in &topology.rollout.checks {
            let port = labels::port(&check.listener);
            for workload in new.workloads.iter().filter(|workload| workload.port(&port).is_some()) {
                let Some(pod) = pods.iter().find(|pod| pod.node() == workload.node()) else {
                    continue;
                };
                let mut manner = check::Manner::of(topology, pod.node().as_ref(), check);
                manner.has_tls |= topology.kube.exposure(&check.listener).tls_secret.is_some();
                let address = self.tunnels.to(pod, &port).await?;
                let check = check.clone();
                let asking = move || check::ask(&check, TcpStream::connect(address), manner);
                if let Err(cause) = tokio::task::spawn_blocking(asking).await? {
                    return Err(self.failure(pod, &cause).await);
                }
                rollout.lock.check().await?;
            }
        }
        Ok(())
    }

    /// Fails if a pod has crashed, or is no longer Ready.
    async fn look(&mut self) -> Result<Outlook> {
        let [new, old] = self.pods().await?;
        for pod in &new {
            if pod.restarts() > self.before.get(pod.uid()).copied().unwrap_or(0) {
                return Err(self.failure(pod, "crashed while it was watched").await);
            } else if pod.is("Ready") {
                self.were_ready.insert(pod.uid().to_owned());
            } else if self.were_ready.contains(pod.uid()) {
                return Err(self.failure(pod, "is no longer Ready").await);
            }
        }
        let of_old =
            self.sightings(&old).await.into_iter().filter_map(|(_, report)| report.ok()).collect();
        let of_new = self.sightings(&new).await;
        let samples =
            self.baseline.clone().map(|baseline| [baseline, self.evidence.update_old(of_old)]);
        let max_error_percent = self.fleet.topology.rollout.max_error_percent;
        Ok(self.evidence.look(
            samples.as_ref().map(|samples| &samples[..]),
            of_new,
            max_error_percent,
            Instant::now(),
        ))
    }

    /// It ends only after a look that leaves no doubt.
    pub(super) async fn watch(
        &mut self,
        rollout: &mut Rollout<'_>,
        time: Duration,
        stage: Stage,
    ) -> Result<()> {
        self.baseline.take_if(|_| stage == Stage::Committed);
        let began = Instant::now();
        loop {
            self.shed(|id| stage == Stage::OnTrial && id != self.fleet.topology.id.as_str()).await;
            rollout.pause().await?;
            match self.look().await? {
                Outlook::Verdict(verdict) => bail!(verdict),
                Outlook::Clear if began.elapsed() >= time => return Ok(()),
                Outlook::Clear | Outlook::Doubt(_) => {}
            }
        }
    }

    /// Moves clients that keep their connections back to the old release.
    pub(super) async fn shed_new(&self) {
        self.shed(|id| id == self.fleet.topology.id.as_str()).await;
    }

    async fn shed(&self, of_id: impl Fn(&str) -> bool) {
        let is_it = |instance: &&NodeInstance| {
            instance.status().is_some_and(|status| {
                !status.listeners.is_empty() && of_id(status.identity.id.as_str())
            })
        };
        join_all(self.replicas.values().filter(is_it).map(|replica| replica.ask(&SHED, TIMEOUT)))
            .await;
    }
}
