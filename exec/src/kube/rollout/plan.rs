//! The steps of a rollout on Kubernetes. Nothing here asks the cluster, so a run and a dry run agree.

use std::time::Duration;

use weaver_topology::count;

use super::manifests::Manifests;
use super::survey::Survey;
use crate::kubectl::Object;

pub(super) enum Step<'a> {
    Apply(&'a [Object]),
    RunTask(&'a Object),
    Tell(String),
    PostGuard,
    /// Lets the old release's schedules end the rounds that are under way.
    AwaitRounds,
    /// Applies workloads, scales those that come with a number, and waits until their pods are ready.
    Start(Vec<(Object, Option<u64>)>),
    AwaitGuard,
    AskChecks,
    GiveTraffic(Duration),
    /// Removes the objects of all other releases. The id is that of the one that was live.
    Retire(Option<&'a str>),
}

pub(super) struct Plan<'a> {
    id: &'a str,
    replaces_pods: bool,
    /// If one of these steps fails, the run goes back.
    pub(super) trial: Vec<Step<'a>>,
    /// These steps follow once the release has passed.
    pub(super) commit: Vec<Step<'a>>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(survey: &'a Survey, new: &'a Manifests, watch: Duration) -> Self {
        let replaces_pods = survey.is_changed_by(new);
        let is_in_place = survey.is_in_place(new);
        let has_guard = replaces_pods && survey.live.is_some();

        let mut trial = vec![Step::Apply(&new.others), Step::Apply(&new.support)];
        trial.extend(new.jobs.iter().map(Step::RunTask));
        trial.push(Step::Tell(format!("starting {}", new.id)));
        trial.extend(has_guard.then_some(Step::PostGuard));
        // In place, a StatefulSet stops its pod first, and a singleton may be in a round. The others show a bad image at no cost.
        let sized = new.workloads.iter().map(|workload| survey.sized(workload));
        let (late, early): (Vec<_>, Vec<_>) = sized.partition(|(workload, _)| {
            is_in_place && (workload.kind() == "StatefulSet" || workload.has_singleton())
        });
        trial.push(Step::Start(early));
        trial.extend((replaces_pods && !late.is_empty()).then_some(Step::AwaitRounds));
        trial.push(Step::Start(late));
        if replaces_pods {
            trial.extend(has_guard.then_some(Step::AwaitGuard));
            trial.extend([Step::AskChecks, Step::GiveTraffic(watch)]);
        } else {
            let hint = "its pods are as they were; a new binary needs a new tag for its image";
            trial.extend([Step::Tell(hint.to_owned()), Step::Apply(&new.traffic)]);
        }

        let mut commit = Vec::from_iter((!is_in_place).then_some(Step::AwaitRounds));
        commit.push(Step::Retire(survey.live.as_deref().filter(|_| !is_in_place)));
        // The Leases come last, so that no singleton of the new release begins beside an old one.
        commit.push(Step::Apply(&new.leases));
        Self { id: &new.id, replaces_pods, trial, commit }
    }

    /// A line for each change that an operator would notice.
    pub(super) fn describe(&self) -> Vec<String> {
        let id = self.id;
        if !self.replaces_pods {
            return vec![format!("release {id} is live already")];
        }
        let start = |(workload, scaled): &(Object, Option<u64>)| {
            let pods = scaled.or(workload.replicas()).unwrap_or(1) as usize;
            format!("start {} with {}", workload.reference(), count(pods, "pod"))
        };
        let lines = |step: &Step<'_>| match step {
            Step::RunTask(job) => vec![format!("run {}, unless it has succeeded", job.reference())],
            Step::Start(workloads) => workloads.iter().map(start).collect(),
            Step::GiveTraffic(watch) => {
                vec![format!(
                    "give {id} the traffic, and watch it for {}",
                    humantime::format_duration(*watch)
                )]
            }
            Step::Retire(Some(old)) => vec![format!("remove {old}, callers first")],
            _ => Vec::new(),
        };
        self.trial.iter().chain(&self.commit).flat_map(lines).collect()
    }
}
