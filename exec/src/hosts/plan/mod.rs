//! Decides the steps of a rollout. Nothing here touches a file, a clock or a socket.

mod loss;
mod planner;
mod target;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::{NodeName, Slot};

use super::order::{Action, Facts, TaskFacts, committed};
use super::owner::Standing;
use super::state::{Deployed, History, Placement};
use crate::gate::{Options, Strategy};
use planner::Planner;

pub(crate) use loss::losses;
pub(crate) use target::{check_rest_can_serve, rollback_target, warnings};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Request {
    /// `None` removes the app.
    pub(crate) target: Option<Placement>,
    pub(crate) is_rollback: bool,
    pub(crate) options: Options,
    /// The facts of every host that takes part, by its name.
    pub(crate) facts: BTreeMap<String, Facts>,
    /// The hosts that do not yet record that they are this deployment's.
    pub(crate) unclaimed: BTreeMap<String, Standing>,
    /// The hosts that do not take part.
    pub(crate) left_out: BTreeSet<String>,
    /// In seconds since 1970.
    pub(crate) now: u64,
}

/// Something that hosts do at once. All have done it before the next step begins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) name: String,
    /// What is left to do, for each host that has something.
    pub(crate) actions: BTreeMap<String, Vec<Action>>,
    /// How long a watch lasts, or how long anything else may take.
    pub(crate) millis: u64,
}

pub(crate) struct Plan {
    /// What is on trial, if anything is.
    pub(crate) candidate: Option<Deployed>,
    /// Empty if all is as it should be.
    pub(crate) steps: Vec<Step>,
}

pub(crate) fn plan(request: &Request) -> Result<Plan> {
    let old = committed(request.facts.values());
    let mut planner = Planner::new(request);
    let Some(target) = request.target.clone() else {
        planner.remove();
        return Ok(Plan { candidate: None, steps: planner.finish() });
    };
    let next = match old.map(|old| (old, &old.current)) {
        Some((old, current)) if current.target == target => {
            planner.repair(old);
            return Ok(Plan { candidate: None, steps: planner.finish() });
        }
        Some((_, current)) if request.options.strategy == Strategy::Rolling => {
            let was = &current.target.topology_id;
            let is = &target.topology_id;
            ensure!(
                was == is,
                "the id has changed from `{was}` to `{is}`, so old and new nodes could not talk; use the atomic strategy"
            );
            ensure!(
                current.target.authority == target.authority,
                "the certificate authority has changed, so old and new nodes could not talk; use the atomic strategy"
            );
            ensure!(
                current.target.is_plain_text == target.is_plain_text,
                "`tls.enabled` has changed, so old and new nodes could not talk; use the atomic strategy"
            );
            if let Some((component, node)) = moved_component(&current.target, &target) {
                bail!(
                    "`{component}` moves away from node `{node}`, so its callers would look for it in vain; use the atomic strategy"
                );
            }
            Deployed {
                target,
                generation: request.generation_after(Some(current)),
                ..current.clone()
            }
        }
        _ => request.successor(target, old.map(|old| &old.current))?,
    };
    ensure!(
        next.slot == Slot::B || !request.has_rendered_units(),
        "rendered units hold the ports of slot a, which this release needs; stop and remove those units first"
    );
    let is_stranded = |task: &&TaskFacts| {
        !request.is_rollback
            && !request.facts.keys().any(|host| next.target.nodes(host).contains(&task.node))
    };
    if let Some(TaskFacts { name, node, .. }) =
        request.facts.values().flat_map(|facts| &facts.release_tasks).find(is_stranded)
    {
        bail!(
            "the task `{name}` runs in the place of node `{node}`, whose hosts are left out; list it in the `tasks` of another node"
        );
    }
    let spare = request.options.spare_releases.into();
    planner.replace(old, &History::after(old, next.clone(), request.is_rollback, spare));
    Ok(Plan { candidate: Some(next), steps: planner.finish() })
}

/// A component that stays in the app but on none of its nodes, with one of those.
fn moved_component<'a>(old: &'a Placement, new: &Placement) -> Option<(&'a String, &'a NodeName)> {
    let mut all =
        old.components.iter().flat_map(|(node, names)| names.iter().map(move |name| (name, node)));
    all.find(|(name, _)| {
        let mut nodes =
            new.components.iter().filter(|(_, hosted)| hosted.contains(name)).peekable();
        nodes.peek().is_some()
            && !nodes.any(|(node, _)| {
                old.components.get(node).is_some_and(|hosted| hosted.contains(name))
            })
    })
}

/// What a run that has failed knows, beyond the hosts' facts.
pub(crate) struct Failure<'a> {
    /// What was committed when the run began.
    pub(crate) old: Option<&'a History>,
    pub(crate) candidate: &'a Deployed,
    /// Whether some host may have committed the candidate.
    pub(crate) may_have_passed: bool,
    /// Whether a host that cannot be asked may be serving with the candidate.
    pub(crate) may_be_in_use: bool,
}

/// The steps back to the old release. Every host in `request` has withdrawn the candidate.
pub(crate) fn undo(request: &Request, failure: &Failure<'_>) -> Vec<Step> {
    let mut planner = Planner::new(request);
    planner.undo(failure);
    planner.finish()
}

impl Request {
    /// What the host must do first in order to be this deployment's, if anything.
    pub(crate) fn claim(&self, host: &str) -> Option<Action> {
        let standing = self.unclaimed.get(host)?;
        Some(Action::Claim { forgets: *standing == Standing::Vacated })
    }

    /// Whether the run takes over from units that `weaver render systemd` has made. They use slot a.
    pub(crate) fn has_rendered_units(&self) -> bool {
        !self.is_rollback && self.facts.values().any(|facts| !facts.rendered.is_empty())
    }

    /// A host that is left out may have committed something that no other has heard of. The time
    /// makes this generation later than that one too.
    fn generation_after(&self, old: Option<&Deployed>) -> u64 {
        old.map_or(0, |old| old.generation + 1).max(self.now)
    }

    /// `target` in the slot that is free, under an id of its own.
    fn successor(&self, target: Placement, old: Option<&Deployed>) -> Result<Deployed> {
        let first = if self.has_rendered_units() { Slot::B } else { Slot::A };
        let slot = old.map_or(first, |old| old.slot.other());
        let mut id = format!("{}-{}", target.topology_id, target.release);
        if old.is_some_and(|old| old.id.as_str() == id) {
            id += &slot.to_string();
        }
        let id =
            id.parse().context("the topology's id is too long to have a release's hash added")?;
        Ok(Deployed { target, id, slot, generation: self.generation_after(old) })
    }
}
