//! Takes a plan's steps in rounds, and undoes them if one fails. It is told the time and the answers.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::order::{Action, Answer, Pace, committed, latest_schedules};
use super::plan::{self, Failure, Plan, Request, Step};
use super::state::{Deployed, History};

#[derive(Serialize, Deserialize)]
pub(crate) struct Execution {
    request: Request,
    /// What was committed when the run began.
    old: Option<History>,
    /// What is on trial, until it can no longer be undone.
    candidate: Option<Deployed>,
    stage: Stage,
    steps: VecDeque<Step>,
    /// When the first of `steps` began, in milliseconds.
    began: Option<u64>,
    /// Whether any host has been told to give the candidate users, and to commit it.
    has_admitted: bool,
    may_have_passed: bool,
    /// The hosts that can no longer be given orders.
    lost: BTreeSet<String>,
    is_interrupted: bool,
    /// What has gone wrong, and then what came of it.
    failure: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    Forward,
    Withdrawing,
    Undoing,
    /// A singleton has failed after the commit, and the hosts are asked how they are before a rollback.
    Reverting,
    /// Only the locks are left to free.
    Leaving,
}

/// What every host that takes part is told next. An empty order only renews its lock.
pub(crate) struct Orders {
    pub(crate) name: String,
    pub(crate) actions: BTreeMap<String, Vec<Action>>,
    pub(crate) pace: Pace,
}

/// A host's answer, or why it has given none.
pub(crate) type Reply = Result<Answer, String>;

impl Execution {
    pub(crate) fn new(request: Request, Plan { candidate, steps }: Plan) -> Self {
        let mut execution = Self {
            old: committed(request.facts.values()).cloned(),
            request,
            candidate,
            stage: Stage::Forward,
            steps: steps.into(),
            began: None,
            has_admitted: false,
            may_have_passed: false,
            lost: BTreeSet::new(),
            is_interrupted: false,
            failure: Vec::new(),
        };
        if let Some(first) = execution.steps.front_mut() {
            for host in execution.request.facts.keys() {
                let opening = execution.request.claim(host).into_iter().chain([Action::Begin]);
                first.actions.entry(host.clone()).or_default().splice(..0, opening);
            }
        }
        execution.end_with_leaving();
        execution
    }

    /// Why the run has failed, if it has.
    pub(crate) fn failure(&self) -> Option<String> {
        (!self.failure.is_empty()).then(|| self.failure.join("\n"))
    }

    /// Has the next replies count as a failure, unless the release has been committed by then.
    pub(crate) fn interrupt(&mut self) {
        self.is_interrupted = true;
    }

    /// `None` once the run is over. No order waits for longer than `wait_millis`.
    pub(crate) fn orders(&mut self, now: u64, wait_millis: u64) -> Option<Orders> {
        let step = self.steps.front()?;
        let left = (*self.began.get_or_insert(now) + step.millis).saturating_sub(now);
        for action in step.actions.values().flatten() {
            self.has_admitted |= matches!(action, Action::Admit(1..));
            self.may_have_passed |= matches!(action, Action::Pass(_));
        }
        let mut actions = step.actions.clone();
        // The records are known only once the nodes that kept them have stopped.
        for action in actions.values_mut().flatten() {
            if let Action::SettleSingletons(records) = action {
                *records = latest_schedules(self.request.facts.values());
            }
        }
        // In the last step, a host with nothing left to do has freed its lock.
        if self.steps.len() > 1 {
            for host in self.hosts() {
                actions.entry(host.clone()).or_default();
            }
        }
        let pace = Pace {
            wait_millis: left.min(wait_millis),
            is_last: left <= wait_millis,
            heeds_guard: self.stage == Stage::Forward,
        };
        Some(Orders { name: step.name.clone(), actions, pace })
    }

    /// Takes in the replies to the last orders.
    pub(crate) fn absorb(&mut self, replies: BTreeMap<String, Reply>) {
        let Some(step) = self.steps.front_mut() else { return };
        let is_commit =
            step.actions.values().flatten().any(|action| matches!(action, Action::Pass(_)));
        let watches_singletons =
            step.actions.values().flatten().any(|action| *action == Action::WatchSingletons);
        let mut causes = Vec::new();
        for (host, reply) in replies {
            let (cause, is_lost) = match reply {
                Ok(Answer::Done { actions, facts }) => {
                    if let Some(left) = step.actions.get_mut(&host) {
                        left.drain(..actions.min(left.len()));
                    }
                    self.request.facts.extend(facts.map(|facts| (host, *facts)));
                    continue;
                }
                Ok(Answer::Failed(cause)) => (cause, self.stage == Stage::Withdrawing),
                Ok(Answer::Busy(run)) => (format!("{} has taken over the lock", run.who), true),
                Ok(Answer::Foreign(owner)) => (format!("it now belongs to {owner}"), true),
                Ok(Answer::LockLost) => {
                    ("it has restarted, or another run has been there".to_owned(), true)
                }
                Ok(Answer::NoAgent { .. }) => ("the app has been removed from it".to_owned(), true),
                Err(cause) => (format!("it can no longer be reached: {cause}"), true),
            };
            causes.push(format!("{host}: {cause}"));
            step.actions.remove(&host);
            self.lost.extend(is_lost.then_some(host));
        }
        step.actions.retain(|_, left| !left.is_empty());
        let is_step_done = step.actions.is_empty();

        if self.is_interrupted
            && self.stage == Stage::Forward
            && self.candidate.is_some()
            && !self.may_have_passed
        {
            causes.push("the controller: it was interrupted".to_owned());
        }
        let has_failed = !causes.is_empty() && self.stage != Stage::Leaving;
        if has_failed {
            self.failure.extend(causes);
        }
        match self.stage {
            Stage::Forward if has_failed && watches_singletons && self.may_revert() => {
                let step = self
                    .on_all("look at the hosts, in order to roll back", &[Action::Survey(None)]);
                self.enter(Stage::Reverting, vec![step]);
            }
            Stage::Forward | Stage::Reverting if has_failed => self.fail(),
            Stage::Reverting => self.revert(),
            Stage::Withdrawing => self.undo(),
            Stage::Undoing if has_failed => {
                self.failure
                    .push("The way back was cut short. Run this again, or roll back.".to_owned());
                self.enter(Stage::Leaving, Vec::new());
            }
            _ if is_step_done => {
                self.candidate.take_if(|_| is_commit);
                self.steps.pop_front();
                self.began = None;
            }
            _ => {}
        }
    }

    fn may_revert(&self) -> bool {
        self.old.is_some() && !self.request.is_rollback && self.lost.is_empty()
    }

    /// The old release has gone by now, so this run goes on as a rollback to it.
    fn revert(&mut self) {
        let request = &mut self.request;
        request.target = self.old.as_ref().map(|old| old.current.target.clone());
        request.is_rollback = true;
        request.unclaimed.clear();
        let Ok(Plan { candidate: Some(candidate), steps }) = plan::plan(request) else {
            return self.fail();
        };
        self.failure.push(format!(
            "It had been committed, so this run has gone on as a rollback to {}.",
            candidate.target.release
        ));
        self.old = committed(request.facts.values()).cloned();
        self.candidate = Some(candidate);
        self.has_admitted = false;
        self.may_have_passed = false;
        self.enter(Stage::Forward, steps);
    }

    fn fail(&mut self) {
        // The first release of all has no older one that a host could be told to commit again.
        if self.candidate.is_some() && (self.old.is_some() || !self.may_have_passed) {
            let step =
                self.on_all("take the listeners back", &[Action::Withdraw, Action::Survey(None)]);
            return self.enter(Stage::Withdrawing, vec![step]);
        }
        self.failure.push(
            if self.may_have_passed {
                "The new release has been committed. Run this again to finish, or roll back."
            } else {
                "The run has stopped there. Run it again to finish."
            }
            .to_owned(),
        );
        self.enter(Stage::Leaving, Vec::new());
    }

    fn undo(&mut self) {
        let Some(candidate) = &self.candidate else {
            return self.enter(Stage::Leaving, Vec::new());
        };
        self.request.facts.retain(|host, _| !self.lost.contains(host));
        self.request.left_out.extend(self.lost.iter().cloned());
        let may_be_in_use = self.has_admitted && !self.lost.is_empty();
        let failure = Failure {
            old: self.old.as_ref(),
            candidate,
            may_have_passed: self.may_have_passed,
            may_be_in_use,
        };
        let steps = plan::undo(&self.request, &failure);
        self.failure.push(match &self.old {
            Some(old) => format!(
                "{} was turned away, and the hosts went back to {}.",
                candidate.target.release, old.current.target.release
            ),
            None if self.request.has_rendered_units() => format!(
                "{} was turned away, and the rendered units go on serving.",
                candidate.target.release
            ),
            None => {
                format!("{} was turned away, and no release is live.", candidate.target.release)
            }
        });
        if !self.lost.is_empty() {
            let lost = Vec::from_iter(self.lost.iter().cloned()).join(", ");
            self.failure.push(format!("Unless it has committed, {lost} goes back by itself. The next run removes what is left."));
        }
        self.enter(Stage::Undoing, steps);
    }

    fn enter(&mut self, stage: Stage, steps: Vec<Step>) {
        (self.stage, self.steps, self.began) = (stage, steps.into(), None);
        if !matches!(stage, Stage::Withdrawing | Stage::Reverting) {
            self.end_with_leaving();
        }
    }

    /// Has every host free its lock in the last step.
    fn end_with_leaving(&mut self) {
        let outcome = match self.failure.first().and_then(|cause| cause.lines().next()) {
            Some(cause) => format!("failed on {cause}"),
            None => "succeeded".to_owned(),
        };
        let mut last = self
            .steps
            .pop_back()
            .unwrap_or_else(|| self.on_all("free the lock", &[Action::EndTrial]));
        for host in self.hosts() {
            last.actions.entry(host.clone()).or_default().push(Action::Leave(outcome.clone()));
        }
        self.steps.push_back(last);
    }

    fn on_all(&self, name: &str, actions: &[Action]) -> Step {
        let actions = self.hosts().map(|host| (host.clone(), actions.to_vec())).collect();
        Step { name: name.to_owned(), actions, millis: 0 }
    }

    fn hosts(&self) -> impl Iterator<Item = &String> {
        self.request.facts.keys().filter(|host| !self.lost.contains(*host))
    }
}
