//! The controller of a run. Its driver, which is ssh or Ansible, carries out one [`Round`] after
//! another, and tells it what the hosts have printed. It can be stored between two rounds.

mod archive;
mod authority;
mod inventory;
mod opening;
mod roster;
mod round;
mod source;
mod standing;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use weaver_topology::{Config, Node, Report, Topology, short_name};

use super::execution::{Execution, Reply};
use super::order::{Action, Answer, Facts, Locking, Pace};
use super::owner::{Identity, Owner};
use super::plan::{self, Request};
use super::units;
use crate::app;
use crate::gate::Options;
use crate::gate::Run;
use opening::{Opened, Opening};
use roster::Roster;
use round::TaskWriter;
use source::Source;

pub(crate) use inventory::Inventory;
pub(crate) use round::{Printed, Round, Task, Trouble};

/// What the operator has asked for.
#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) goal: Goal,
    pub(crate) config: PathBuf,
    /// Only a deploy cannot do without it.
    pub(crate) topology: Option<PathBuf>,
    /// The `weaver` for the hosts.
    pub(crate) cli: PathBuf,
    pub(crate) options: Options,
    /// The hosts to leave out.
    pub(crate) without: Vec<String>,
    pub(crate) dry_run: bool,
    /// What the operator calls the release, such as its commit.
    pub(crate) label: Option<String>,
    /// Whether the operator has accepted whatever the run would lose.
    pub(crate) accepts_losses: bool,
    /// Ansible's hosts. Without them, the topology's are reached by their logins.
    pub(crate) inventory: Option<Inventory>,
    /// How long a host may wait for something within one round.
    pub(crate) wait_millis: u64,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) enum Goal {
    Deploy {
        new_authority: bool,
        adopt: bool,
    },
    Rollback {
        release: Option<String>,
    },
    Remove,
    /// Only gathers the facts.
    List,
}

impl Job {
    fn is_deploy(&self) -> bool {
        matches!(self.goal, Goal::Deploy { .. })
    }

    fn allows_new_authority(&self) -> bool {
        matches!(self.goal, Goal::Deploy { new_authority: true, .. })
    }

    /// How the operator sets a switch, such as `new-authority`, with this job's driver.
    fn switch(&self, name: &str) -> String {
        match self.inventory {
            Some(_) => format!("set weaver_{}=true", name.replace('-', "_")),
            None => format!("pass --{name}"),
        }
    }

    fn leave_out(&self, host: &str) -> String {
        let flag = if self.inventory.is_some() { "-e weaver_without=" } else { "--without " };
        format!("leave it out with {flag}{host}")
    }
}

pub(super) fn identity(config: &Config, topology: Option<&Topology>, adopts: bool) -> Identity {
    let nodes = topology.iter().flat_map(|topology| &topology.nodes);
    let components = nodes.clone().flat_map(|node| &node.components);
    Identity {
        owner: Owner {
            app: config.name.clone(),
            environment: topology.and_then(|topology| topology.environment.clone()),
            topology: topology.map(|topology| topology.name_beside(config)),
            components: components.map(|name| short_name(name).to_owned()).collect(),
        },
        topology_id: topology.map(|topology| topology.id.clone()),
        listeners: topology.map(units::listeners).unwrap_or_default(),
        ports: nodes.flat_map(Node::ports).collect(),
        adopts,
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Controller {
    job: Job,
    writer: TaskWriter,
    roster: Roster,
    phase: Phase,
}

#[derive(Serialize, Deserialize)]
enum Phase {
    Opening(Box<Opening>),
    Executing {
        execution: Box<Execution>,
        is_change: bool,
        success: String,
    },
    /// The run has ended before its first step, and is freeing its locks.
    Refused(Refusal),
}

/// An error, in a form that can be stored.
#[derive(Serialize, Deserialize)]
enum Refusal {
    Mistakes(Report),
    Other(String),
}

pub(crate) enum Next {
    Round(Round),
    /// The run would lose something, which this lists. It goes on once it has had its
    /// [`answer`](Controller::answer).
    Question(String),
    End(Outcome),
}

/// What has come of a run that has not failed.
pub(crate) enum Outcome {
    /// In words.
    Done(String),
    /// The steps that a dry run has left undone, in words.
    Planned(String),
    /// Each host's facts, or why there are none.
    Listed(Listing),
}

/// By the hosts' names.
pub(crate) type Listing = BTreeMap<String, Result<Facts, String>>;

/// In milliseconds. All processes of a machine share this clock.
fn now() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default().as_millis() as u64
}

impl Controller {
    /// Checks all that needs no host. `scratch` is a private directory for what is to be uploaded.
    pub(crate) fn new(job: Job, scratch: PathBuf) -> Result<Self> {
        let (config, topology, source) = match (&job.goal, &job.topology) {
            (Goal::Deploy { .. }, Some(topology)) => {
                let (source, config, topology) = Source::read(&job, topology)?;
                (config, Some(topology), Some(source))
            }
            (_, topology) => (
                app::config(&job.config)?,
                topology.as_deref().map(app::topology).transpose()?,
                None,
            ),
        };
        let roster = Roster::new(&job, topology.as_ref())?;
        let goal = match job.goal {
            Goal::Deploy { .. } => "deploy",
            Goal::Rollback { .. } => "rollback",
            Goal::Remove => "remove",
            Goal::List => "list",
        };
        let writer = TaskWriter::new(
            &job,
            &config,
            identity(
                &config,
                topology.as_ref(),
                matches!(job.goal, Goal::Deploy { adopt: true, .. }),
            ),
            Run { label: job.label.clone(), ..Run::begin(goal) },
            scratch,
        )?;
        let opening = Opening::new(&job, source, topology.as_ref())?;
        Ok(Self { job, writer, roster, phase: Phase::Opening(Box::new(opening)) })
    }

    /// Takes in what the hosts have printed in the last round, which is nothing before the first.
    pub(crate) fn next(&mut self, printed: BTreeMap<String, Printed>) -> Result<Next> {
        self.writer.discard_archives();
        let is_opening = matches!(self.phase, Phase::Opening(_));
        let replies = printed.into_iter().map(|(address, printed)| {
            // A host that refuses a copy or `sudo` is not down, and must not be called so.
            let is_up = is_opening && matches!(printed.trouble, Some(Trouble::Refused(_)));
            (
                address,
                printed
                    .reply()
                    .or_else(|cause| if is_up { Ok(Answer::Failed(cause)) } else { Err(cause) }),
            )
        });
        let replies: BTreeMap<String, Reply> = replies.collect();
        match &mut self.phase {
            Phase::Opening(opening) => {
                match opening.next(&self.job, &mut self.roster, &self.writer, replies) {
                    Ok(Opened::Round(round)) => Ok(Next::Round(round)),
                    Ok(Opened::Question(question)) => Ok(Next::Question(question)),
                    Ok(Opened::Listed) => Ok(Next::End(Outcome::Listed(self.roster.listing()))),
                    Ok(Opened::Ready(request)) => {
                        self.begin(*request).or_else(|error| self.refuse(error))
                    }
                    Err(error) => self.refuse(error),
                }
            }
            Phase::Executing { execution, is_change, success } => {
                if !replies.is_empty() {
                    let named = replies
                        .into_iter()
                        .map(|(address, reply)| (self.roster.name(&address), reply));
                    execution.absorb(named.collect());
                }
                let Some(orders) = execution.orders(now(), self.job.wait_millis) else {
                    return execution.failure().map_or_else(
                        || Ok(Next::End(Outcome::Done(success.clone()))),
                        |cause| Err(anyhow::anyhow!(cause)),
                    );
                };
                let mut round = Round::new(
                    &orders.name,
                    *is_change,
                    orders.pace,
                    orders.actions.values().flatten(),
                );
                for (name, actions) in orders.actions {
                    let is_opening = |action: &Action| {
                        matches!(
                            action,
                            Action::Claim { .. }
                                | Action::Begin
                                | Action::BeginTrial(_)
                                | Action::Admit(0)
                        )
                    };
                    let doing = if actions.iter().all(is_opening) || !*is_change {
                        ""
                    } else {
                        &orders.name
                    };
                    let task = self.writer.task(&name, Locking::Renew, actions, orders.pace)?;
                    round.tasks.insert(
                        self.roster.address(&name),
                        Task { doing: doing.to_owned(), ..task },
                    );
                }
                Ok(Next::Round(round))
            }
            Phase::Refused(Refusal::Mistakes(report)) => Err(report.clone().into()),
            Phase::Refused(Refusal::Other(cause)) => Err(anyhow::anyhow!(cause.clone())),
        }
    }

    /// Takes what the operator has typed after a [`Next::Question`], which is nothing with no terminal.
    pub(crate) fn answer(&mut self, typed: &str) {
        if let Phase::Opening(opening) = &mut self.phase {
            opening.answer = Some(typed.to_owned());
        }
    }

    /// Whether it holds the output of a command, which must stay off this machine's disk.
    pub(crate) fn holds_outputs(&self) -> bool {
        matches!(&self.phase, Phase::Opening(opening) if opening.holds_outputs())
    }

    /// Has the run end as if a host had failed, after the round that is under way.
    pub(crate) fn interrupt(&mut self) {
        match &mut self.phase {
            Phase::Opening(opening) => opening.is_interrupted = true,
            Phase::Executing { execution, .. } => execution.interrupt(),
            Phase::Refused(_) => {}
        }
    }

    fn begin(&mut self, request: Request) -> Result<Next> {
        let plan = plan::plan(&request)?;
        plan::warnings(&request).iter().for_each(|warning| note!("warning: {warning}"));
        let old = super::order::committed(request.facts.values()).map(|old| &old.current.target);
        let keeps_authority = old
            .zip(request.target.as_ref())
            .is_some_and(|(old, new)| old.authority == new.authority);
        if keeps_authority && self.job.allows_new_authority() {
            note!(
                "warning: the authority stays the same; to make a new one, run `weaver certs --new-authority` first"
            );
        }
        let app = self.writer.identity.owner.name();
        let is_change = !plan.steps.is_empty();
        let hosts = |target: &super::state::Placement| {
            let hosts = target.hosts.keys().filter(|host| request.facts.contains_key(*host));
            Vec::from_iter(hosts.cloned()).join(", ")
        };
        let success = match &request.target {
            Some(target) if is_change => {
                format!("{app} {} is live on {}", target.release, hosts(target))
            }
            Some(target) => {
                format!("nothing to do: {app} {} is live on {}", target.release, hosts(target))
            }
            None if is_change => {
                let hosts = Vec::from_iter(request.facts.keys().cloned()).join(", ");
                format!("{app} has been removed from {hosts}, all but its state directory")
            }
            None => format!("nothing to do: {app} is on none of the hosts"),
        };
        if self.job.dry_run && is_change {
            let line = |step: &plan::Step| {
                format!(
                    "\n  {}: {}",
                    Vec::from_iter(step.actions.keys().cloned()).join(", "),
                    step.name
                )
            };
            let steps: String = plan.steps.iter().map(line).collect();
            return Ok(Next::End(Outcome::Planned(format!(
                "a real run would take these steps:{steps}"
            ))));
        }
        if self.job.dry_run || request.facts.is_empty() {
            return Ok(Next::End(Outcome::Done(success)));
        }
        if let Some(target) = &request.target {
            self.writer.run.goal += &format!(" {}", target.release);
        }
        self.writer.run.is_rollback = request.is_rollback;
        let execution = Box::new(Execution::new(request, plan));
        self.phase = Phase::Executing { execution, is_change, success };
        self.next(BTreeMap::new())
    }

    fn refuse(&mut self, error: anyhow::Error) -> Result<Next> {
        let pace = Pace::default();
        let leave = [Action::Leave("refused".to_owned())];
        let mut round = Round::new("free the lock", false, pace, &leave);
        for (address, member) in
            self.roster.members.iter().filter(|(_, member)| member.may_hold_lock)
        {
            round.tasks.insert(
                address.clone(),
                self.writer.task(&member.name, Locking::Renew, leave.to_vec(), pace)?,
            );
        }
        if round.tasks.is_empty() {
            return Err(error);
        }
        let other = |error| Refusal::Other(format!("{error:#}"));
        self.phase = Phase::Refused(error.downcast().map_or_else(other, Refusal::Mistakes));
        Ok(Next::Round(round))
    }
}
