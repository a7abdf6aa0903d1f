//! `weaver deploy --kube`: a rollout through `kubectl`, with the gate that hosts have.
//!
//! This process judges the release. Before it changes anything it stores the way back in its [`lock`]. If it
//! dies, a [`guard`] gives the users back, and the next run does the rest.

pub(crate) mod guard;
mod lock;
mod manifests;
mod plan;
mod retire;
mod survey;
mod tasks;
mod trial;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use weaver_topology::Config;

use crate::base::error::{checked, mistake};
use crate::base::runtime::StopRequests;
use crate::fleet::{Access, Fleet};
use crate::gate::Options;
use crate::kubectl::object::text;
use crate::kubectl::{Kubectl, Object, labels};
use lock::{Lock, WayBack};
use manifests::Manifests;
use plan::{Plan, Step};
use survey::Survey;
use trial::{Stage, Trial};

const POLL: Duration = Duration::from_millis(400);
const GUARD_START: Duration = Duration::from_secs(20);

struct Rollout<'a> {
    /// As the labels have it.
    app: String,
    kubectl: Kubectl,
    lock: Lock,
    options: Options,
    began: Instant,
    stop_requests: &'a mut StopRequests,
    /// Once it goes back or has committed, it takes a second request to stop it.
    may_be_interrupted: bool,
}

/// What the operator has asked for, beyond the files.
pub(crate) struct Switches {
    pub(crate) dry_run: bool,
    pub(crate) adopts: bool,
    pub(crate) accepts_losses: bool,
}

pub(crate) fn run(
    config: &Path,
    topology: &Path,
    dir: &Path,
    options: Options,
    Switches { dry_run, adopts, accepts_losses }: Switches,
) -> Result<()> {
    let config = checked(|report| Config::read(config, report))?;
    let fleet = Fleet::new(topology, &Access::default())?;
    let app = labels::value(&fleet.topology.deployment_name(&config.name));
    let id = labels::value(fleet.topology.id.as_str());
    if !fleet.topology.rollout.steps.is_empty() {
        note!(
            "warning: `rollout.steps` do not apply on Kubernetes, where all traffic moves at once"
        );
    }
    crate::base::runtime::attend(async |stop_requests| {
        let new = Manifests::read(dir, &app, &id).await?;
        let has_tls = new
            .workloads
            .iter()
            .flat_map(Object::arguments)
            .any(|argument| argument.starts_with("--tls-dir"));
        if has_tls && !fleet.has_certificate() {
            return Err(mistake(
                "the pods use TLS, so judging them needs the operator's certificate",
                "put ca.pem, operator.pem and operator.key in `tls.dir`, or in `pki` beside the topology",
            ));
        }
        let kubectl = Kubectl { namespace: new.namespace.clone() };
        let context = kubectl.run(&["config", "current-context"], &[]).await.unwrap_or_default();
        note!(
            "context `{}`, namespace `{}`",
            context.trim(),
            new.namespace.as_deref().unwrap_or_default()
        );
        let files = new.support.iter().filter(|object| manifests::holds_files(object));
        if files
            .into_iter()
            .any(|object| object.0["data"][crate::app::release::CONFIG] != config.text())
        {
            note!(
                "warning: {} differs from the one in the manifests; render again if you have changed it",
                config.path().display()
            );
        }
        let before = Survey::take(&kubectl, &app, &new).await?;
        if !adopts {
            before.check_owner(&new)?;
        }
        let losses = before.losses(&new, &app, &kubectl.list("services", "").await?);
        match losses.0.len() {
            0 => {}
            _ if dry_run || accepts_losses => note!("{losses}"),
            _ => {
                let question = losses.question();
                tokio::select! {
                    typed = crate::base::output::ask(&question) => losses.require_consent(&typed, "pass --yes")?,
                    () = stop_requests.next() => bail!("the run was interrupted, and has changed nothing"),
                }
            }
        }
        if dry_run {
            let releases = survey::releases(&kubectl, &app).await?;
            if let Some(way) =
                WayBack::pending(&kubectl, &app).await?.filter(|way| way.is_open(&releases))
            {
                say!(
                    "undo the deploy of {}, which has not ended; the steps below are from before that",
                    way.tried
                );
            }
            let survey = survey(&kubectl, &app, &new, options).await?;
            Plan::new(&survey, &new, config.rollout)
                .describe()
                .iter()
                .for_each(|line| say!("{line}"));
            return Ok(());
        }
        // The lock needs its namespace.
        kubectl
            .apply(&Vec::from_iter(
                new.others.iter().filter(|object| object.kind() == "Namespace").cloned(),
            ))
            .await?;
        let lock = tokio::select! {
            lock = Lock::take(&kubectl, &app) => lock?,
            () = stop_requests.next() => bail!("the run was interrupted, and has changed nothing"),
        };
        let began = Instant::now();
        let mut rollout =
            Rollout { app, kubectl, lock, options, began, stop_requests, may_be_interrupted: true };
        let result = rollout.run(&new, &fleet, config.rollout).await;
        if rollout.lock.way_back().await.is_none() {
            rollout.dismiss_guard().await;
        }
        result.and(rollout.lock.release().await)?;
        say!("release {id} is live");
        Ok(())
    })
}

/// Also makes every check that changes nothing.
async fn survey(kubectl: &Kubectl, app: &str, new: &Manifests, options: Options) -> Result<Survey> {
    let survey = Survey::take(kubectl, app, new).await?;
    survey.check_strategy(new, options.strategy)?;
    survey.check_claims(kubectl, new).await?;
    let all = Vec::from_iter(new.release().chain(&new.traffic).chain(&new.leases).cloned());
    kubectl.run(&["apply", "--dry-run=server", "--filename=-"], &all).await?;
    Ok(survey)
}

impl Rollout<'_> {
    async fn run(&mut self, new: &Manifests, fleet: &Fleet, watch: Duration) -> Result<()> {
        if let Some(way) = self.lock.way_back().await {
            if way.is_open(&survey::releases(&self.kubectl, &self.app).await?) {
                self.tell("undoing an earlier run, which was cut off");
                self.go_back(&way, None).await?;
                self.may_be_interrupted = true;
            } else {
                self.tell(
                    "an earlier run was cut off, but there is no whole release to go back to",
                );
                self.lock.set_way_back(None).await?;
            }
        }
        self.drop_waiting_tasks().await?;
        let survey = survey(&self.kubectl, &self.app, new, self.options).await?;
        let way = survey.way_back(new);
        self.lock.set_way_back(Some(&way)).await?;

        let mut trial = Trial::new(fleet, &self.kubectl, &self.app, &new.id);
        let plan = Plan::new(&survey, new, watch);
        let trying = async {
            trial.begin(survey.live.as_deref()).await?;
            self.take(&plan.trial, new, &way, &mut trial).await
        };
        if let Err(cause) = trying.await {
            note!("error: {cause:#}");
            self.tell("going back");
            self.go_back(&way, Some(&mut trial)).await.context("cannot go back; run this again")?;
            match &survey.live {
                Some(_) => bail!("the new release was turned away, and the old one is live"),
                None => bail!("the release was turned away, and has been removed"),
            }
        }

        self.may_be_interrupted = false;
        self.lock.set_way_back(None).await?;
        self.take(&plan.commit, new, &way, &mut trial).await?;
        let services = self.kubectl.list("services", "").await?;
        for service in services.iter().filter(|service| {
            manifests::leads_to(service, &self.app).is_some_and(|id| id != new.id)
        }) {
            note!(
                "warning: the Service {} leads to no pod now; delete it unless you want to keep its address",
                service.name()
            );
        }
        if !new.leases.is_empty() {
            self.tell("watching the singletons begin");
            let watching = async {
                trial.await_singletons(self).await?;
                trial.watch(self, Duration::from_secs(3), Stage::Committed).await
            };
            if let Err(cause) = watching.await {
                return self.bring_back(&survey, way, &mut trial, cause).await;
            }
        }
        self.forget_old_tasks(&new.jobs).await
    }

    /// For a release that has failed after the old one was removed. It always ends with an error.
    async fn bring_back(
        &mut self,
        survey: &Survey,
        way: WayBack,
        trial: &mut Trial<'_>,
        cause: anyhow::Error,
    ) -> Result<()> {
        note!("error: {cause:#}");
        ensure!(survey.live.is_some(), "the release has failed, and there is none to go back to");
        self.tell("starting the old release again");
        let old = Vec::from_iter(survey.live_objects().map(Object::as_applied));
        let going_back = async {
            self.kubectl.apply(&old).await?;
            self.settle(&old, None).await?;
            self.go_back(&way, Some(trial)).await
        };
        going_back.await.context("cannot go back; deploy the release before")?;
        bail!("the new release was turned away, and the old one is live")
    }

    /// Not every operator may grant rights, and such a run is still better than none.
    async fn post_guard(&self, new: &Manifests, way: &WayBack) {
        self.dismiss_guard().await;
        if let Err(cause) =
            self.kubectl.apply(&guard::objects(&self.app, way, &new.workloads)).await
        {
            note!(
                "warning: if this run dies, the new release keeps its users, since it has no guard: {cause:#}"
            );
        }
    }

    /// Gives a guard that has been posted a moment to start.
    async fn await_guard(&mut self) -> Result<()> {
        let job = guard::references(&self.app).swap_remove(0);
        let began = Instant::now();
        let is_starting = |job: &Object| job.0["status"]["ready"].as_u64().unwrap_or(0) == 0;
        while self
            .kubectl
            .get(std::slice::from_ref(&job))
            .await
            .is_ok_and(|jobs| jobs.iter().any(is_starting))
        {
            if began.elapsed() > GUARD_START {
                note!(
                    "warning: if this run dies, the new release keeps its users, since the pod of {job} does not start"
                );
                break;
            }
            self.pause().await?;
        }
        Ok(())
    }

    /// A guard that is left ends by itself, and the next run removes it.
    async fn dismiss_guard(&self) {
        if let Ok(objects) = self.kubectl.get(&guard::references(&self.app)).await {
            let _ = self.kubectl.delete(objects.iter()).await;
        }
    }

    async fn take(
        &mut self,
        steps: &[Step<'_>],
        new: &Manifests,
        way: &WayBack,
        trial: &mut Trial<'_>,
    ) -> Result<()> {
        for step in steps {
            match step {
                Step::Apply(objects) => self.kubectl.apply(objects).await?,
                Step::RunTask(job) => self.run_task(job).await?,
                Step::Tell(words) => self.tell(words),
                Step::PostGuard => self.post_guard(new, way).await,
                Step::AwaitRounds => trial.await_rounds(self).await?,
                Step::Start(sized) => {
                    let workloads =
                        Vec::from_iter(sized.iter().map(|(workload, _)| workload.clone()));
                    self.kubectl.apply(&workloads).await?;
                    for (workload, size) in sized {
                        let Some(size) = size else { continue };
                        self.kubectl
                            .run(
                                &["scale", &workload.reference(), &format!("--replicas={size}")],
                                &[],
                            )
                            .await?;
                    }
                    self.settle(&workloads, Some(trial)).await?;
                }
                Step::AwaitGuard => self.await_guard().await?,
                Step::AskChecks => {
                    trial.ask_checks(self, new).await?;
                    trial.watch(self, Duration::ZERO, Stage::Unreached).await?;
                }
                Step::GiveTraffic(watch) => {
                    let time = humantime::format_duration(*watch);
                    self.tell(&format!("giving it the traffic, and watching it for {time}"));
                    self.kubectl.apply(&new.traffic).await?;
                    trial.watch(self, *watch, Stage::OnTrial).await?;
                }
                Step::Retire(_) => {
                    self.retire(&Vec::from_iter(new.release().map(Object::reference))).await?
                }
            }
        }
        Ok(())
    }

    /// Waits until the pods of `workloads` are Ready.
    async fn settle(&mut self, workloads: &[Object], trial: Option<&Trial<'_>>) -> Result<()> {
        let workloads = workloads.iter().filter(|object| object.is_workload());
        let references = Vec::from_iter(workloads.map(Object::reference));
        let began = Instant::now();
        loop {
            let all = self.kubectl.get(&references).await?;
            let waiting = all.iter().find(|workload| !workload.has_settled());
            let is_late =
                waiting.is_some() && began.elapsed().as_secs() >= self.options.ready_timeout;
            if let Some(trial) = trial {
                trial.check_start(is_late).await?;
            }
            match waiting {
                None => return Ok(()),
                Some(late) if is_late => {
                    let cause =
                        late.obstacle().map(|cause| format!(": {cause}")).unwrap_or_default();
                    bail!("{} is not ready when the ready timeout is over{cause}", late.reference())
                }
                Some(_) => self.pause().await?,
            }
            self.delete_stuck_pods(&all).await?;
        }
    }

    /// A StatefulSet may wait for ever for an outdated pod to become Ready before it replaces that.
    async fn delete_stuck_pods(&self, workloads: &[Object]) -> Result<()> {
        let is_waiting =
            |set: &&Object| set.kind() == "StatefulSet" && set.is_observed() && !set.has_settled();
        for set in workloads.iter().filter(is_waiting) {
            let revision = text(&set.0["status"]["updateRevision"]);
            let labels = [labels::APP, labels::ID, labels::NODE]
                .map(|key| format!("{key}={}", set.label(key)));
            let outdated = format!(
                "{},controller-revision-hash,controller-revision-hash!={revision}",
                labels.join(",")
            );
            let pods = self.kubectl.list("pods", &outdated).await?;
            let stuck = pods
                .iter()
                .filter(|pod| !revision.is_empty() && !pod.is("Ready") && !pod.is_leaving());
            for pod in stuck {
                // Its successor takes its name at once, so there is nothing to see afterwards.
                self.kubectl
                    .run(&["delete", "--ignore-not-found", "--wait=false", &pod.reference()], &[])
                    .await?;
            }
        }
        Ok(())
    }

    async fn go_back(&mut self, way: &WayBack, trial: Option<&mut Trial<'_>>) -> Result<()> {
        self.may_be_interrupted = false;
        // This fails if another run has the lock by now.
        self.lock.set_way_back(Some(way)).await?;
        let is_open =
            way.live.is_empty() || way.is_open(&survey::releases(&self.kubectl, &self.app).await?);
        ensure!(is_open, "someone has changed the releases meanwhile, so the new one stays");
        self.drop_waiting_tasks().await?;
        self.kubectl.apply(&way.replaced).await?;
        if let Some(trial) = trial {
            trial.shed_new().await;
        }
        self.settle(&way.replaced, None).await?;
        self.retire(&way.existing).await?;
        self.lock.set_way_back(None).await
    }

    /// Comes between any two looks at the cluster.
    async fn pause(&mut self) -> Result<()> {
        self.lock.check().await?;
        if tokio::time::timeout(POLL, self.stop_requests.next()).await.is_ok() {
            if self.may_be_interrupted {
                bail!("the run was interrupted");
            }
            note!("finishing in good order; press Ctrl-C again to leave that to the next run");
            self.may_be_interrupted = true;
        }
        Ok(())
    }

    fn tell(&self, doing: &str) {
        note!("{:5.1}s {doing}", self.began.elapsed().as_secs_f32());
    }
}
