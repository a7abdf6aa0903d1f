//! `weaver deploy --kube`: a rollout through `kubectl`, with the gate that hosts have.
//!
//! This process judges the release. Before it changes anything it stores the way back in its [`lock`]. If it
//! dies, a [`guard`] gives the users back, and the next run does the rest.

pub(crate) mod guard;
mod lock;
mod manifests;
mod retire;
mod survey;
mod tasks;
mod trial;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use weaver_topology::Config;

use crate::error::{checked, mistake};
use crate::kube::object::text;
use crate::kube::{Kubectl, Object, labels};
use crate::remote::{Access, Fleet};
use crate::rollout::plan::Options;
use crate::runtime::Wishes;
use lock::{Lock, WayBack};
use manifests::Manifests;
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
    wishes: &'a mut Wishes,
    /// Once it goes back or has committed, it takes a second wish to stop it.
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
    crate::runtime::attend(async |wishes| {
        let new = Manifests::read(dir, &app, &id).await?;
        let has_tls = new
            .workloads
            .iter()
            .flat_map(Object::arguments)
            .any(|own| own.starts_with("--tls-dir"));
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
        let files = new.support.iter().filter(|own| manifests::holds_files(own));
        if files.into_iter().any(|own| own.0["data"][crate::release::CONFIG] != config.text()) {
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
                    typed = crate::output::ask(&question) => losses.require_consent(&typed, "pass --yes")?,
                    () = wishes.next() => bail!("the run was interrupted, and has changed nothing"),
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
            return show(&survey(&kubectl, &app, &new, options).await?, &new, config.rollout);
        }
        // The lock needs its namespace.
        kubectl
            .apply(&Vec::from_iter(
                new.others.iter().filter(|own| own.kind() == "Namespace").cloned(),
            ))
            .await?;
        let lock = tokio::select! {
            lock = Lock::take(&kubectl, &app) => lock?,
            () = wishes.next() => bail!("the run was interrupted, and has changed nothing"),
        };
        let began = Instant::now();
        let mut rollout =
            Rollout { app, kubectl, lock, options, began, wishes, may_be_interrupted: true };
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

fn show(survey: &Survey, new: &Manifests, watch: Duration) -> Result<()> {
    if !survey.is_changed_by(new) {
        say!("release {} is live already", new.id);
        return Ok(());
    }
    new.jobs.iter().for_each(|job| say!("run {}, unless it has succeeded", job.reference()));
    for (sized, scaled) in new.workloads.iter().map(|own| survey.sized(own)) {
        let pods = scaled.or(sized.replicas()).unwrap_or(1) as usize;
        say!("start {} with {}", sized.reference(), weaver_topology::count(pods, "pod"));
    }
    say!("give {} the traffic, and watch it for {}", new.id, humantime::format_duration(watch));
    survey
        .live
        .iter()
        .filter(|old| **old != new.id)
        .for_each(|old| say!("remove {old}, callers first"));
    Ok(())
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
        if let Err(cause) = self.try_out(new, &survey, &mut trial, watch).await {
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
        if !survey.is_in_place(new) {
            trial.await_rounds(self).await?;
        }
        self.retire(&Vec::from_iter(new.release().map(Object::reference))).await?;
        let services = self.kubectl.list("services", "").await?;
        for service in services
            .iter()
            .filter(|own| manifests::leads_to(own, &self.app).is_some_and(|id| id != new.id))
        {
            note!(
                "warning: the Service {} leads to no pod now; delete it unless you want to keep its address",
                service.name()
            );
        }
        // These come last, since an older release may run its singletons without them.
        self.kubectl.apply(&new.leases).await?;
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
    async fn post_guard(&self, new: &Manifests, survey: &Survey) {
        let is_needed = survey.live.is_some() && survey.is_changed_by(new);
        if !is_needed {
            return;
        }
        self.dismiss_guard().await;
        if let Err(cause) = self
            .kubectl
            .apply(&guard::objects(&self.app, &survey.way_back(new), &new.workloads))
            .await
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

    /// One that is left ends by itself, and the next run removes it.
    async fn dismiss_guard(&self) {
        if let Ok(objects) = self.kubectl.get(&guard::references(&self.app)).await {
            let _ = self.kubectl.delete(objects.iter()).await;
        }
    }

    async fn try_out(
        &mut self,
        new: &Manifests,
        survey: &Survey,
        trial: &mut Trial<'_>,
        watch: Duration,
    ) -> Result<()> {
        trial.begin(survey.live.as_deref()).await?;
        self.kubectl.apply(&new.others).await?;
        self.kubectl.apply(&new.support).await?;
        for job in &new.jobs {
            self.run_task(job).await?;
        }
        self.tell(&format!("starting {}", new.id));
        self.post_guard(new, survey).await;
        // In place, a StatefulSet stops its pod first. The others show a bad image at no cost.
        let is_late = |own: &Object| survey.is_in_place(new) && own.kind() == "StatefulSet";
        let (late, early): (Vec<_>, Vec<_>) = new.workloads.iter().cloned().partition(is_late);
        for workloads in [early, late] {
            if workloads.iter().any(is_late) && survey.is_changed_by(new) {
                trial.await_rounds(self).await?;
            }
            let (sized, sizes): (Vec<_>, Vec<_>) =
                workloads.iter().map(|own| survey.sized(own)).unzip();
            self.kubectl.apply(&sized).await?;
            for (workload, size) in
                sized.iter().zip(sizes).filter_map(|(own, size)| Some((own, size?)))
            {
                self.kubectl
                    .run(&["scale", &workload.reference(), &format!("--replicas={size}")], &[])
                    .await?;
            }
            self.settle(&workloads, Some(trial)).await?;
        }
        if !survey.is_changed_by(new) {
            self.tell("its pods are as they were; a new binary needs a new tag for its image");
            return self.kubectl.apply(&new.traffic).await;
        }
        self.await_guard().await?;
        trial.ask_checks(self, new).await?;
        trial.watch(self, Duration::ZERO, Stage::Unreached).await?;
        self.tell(&format!(
            "giving it the traffic, and watching it for {}",
            humantime::format_duration(watch)
        ));
        self.kubectl.apply(&new.traffic).await?;
        trial.watch(self, watch, Stage::OnTrial).await
    }

    /// Waits until the pods of `workloads` are Ready.
    async fn settle(&mut self, workloads: &[Object], trial: Option<&Trial<'_>>) -> Result<()> {
        let workloads = workloads.iter().filter(|own| own.is_workload());
        let (references, began) =
            (Vec::from_iter(workloads.map(Object::reference)), Instant::now());
        loop {
            let all = self.kubectl.get(&references).await?;
            let waiting = all.iter().find(|own| !own.has_settled());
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
        if tokio::time::timeout(POLL, self.wishes.next()).await.is_ok() {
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
