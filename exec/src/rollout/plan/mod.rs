//! Decides the steps of a rollout. Nothing here touches a file, a clock or a socket.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::{NodeName, Slot};

use super::{Action, Deployed, Facts, History, Placement, Service, Step};

/// A failure on one host is acted on only when all have ended their step.
const WATCH_SLICE_MILLIS: u64 = 3000;

#[derive(Deserialize)]
pub(crate) struct Request {
    pub(crate) goal: Goal,
    pub(crate) strategy: Strategy,
    /// For [`Goal::Deploy`].
    pub(crate) target: Option<Placement>,
    /// For every host of the inventory.
    pub(crate) facts: BTreeMap<String, Facts>,
    #[serde(deserialize_with = "number")]
    pub(crate) timeout_secs: u64,
    #[serde(deserialize_with = "number")]
    pub(crate) spare_releases: usize,
}

/// Ansible passes a number that was given with `-e` as text.
fn number<'de, D: serde::Deserializer<'de>, T: std::str::FromStr>(from: D) -> Result<T, D::Error> {
    let text = serde_json::Value::deserialize(from)?.to_string();
    text.trim_matches('"')
        .parse()
        .map_err(|_| serde::de::Error::custom(format!("{text} is not a whole number")))
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Goal {
    Deploy,
    Rollback,
    /// Undo a rollout that has not been committed.
    Restore,
    Remove,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Strategy {
    Atomic,
    Rolling,
}

#[derive(Serialize)]
pub(crate) struct Plan {
    /// What will be running at the end.
    pub(crate) result: Option<Deployed>,
    pub(crate) steps: Vec<Step>,
}

struct Planner<'a> {
    request: &'a Request,
    steps: Vec<Step>,
}

pub(crate) fn plan(request: &Request) -> Result<Plan> {
    let histories = request.facts.values().filter_map(|facts| facts.history.as_ref());
    let committed = histories.max_by_key(|history| history.current.generation);
    let mut planner = Planner { request, steps: Vec::new() };
    let target = match request.goal {
        Goal::Deploy => request.target.clone().context("there is no release to deploy")?,
        Goal::Rollback => {
            planner.rollback_target(committed.context("nothing is deployed on these hosts")?)?
        }
        Goal::Restore => {
            planner.settle(committed, true);
            return Ok(Plan {
                result: committed.map(|history| history.current.clone()),
                steps: planner.steps,
            });
        }
        Goal::Remove => {
            planner.retire(None);
            planner.add("remove the app", planner.hosts(|_, facts| is_used(facts)), Action::Purge);
            return Ok(Plan { result: None, steps: planner.steps });
        }
    };

    let is_rollback = request.goal == Goal::Rollback;
    let history = match committed {
        Some(history) if history.current.target == target => {
            planner.roll(&history.current, true);
            history.clone()
        }
        Some(History { current, .. }) if request.strategy == Strategy::Rolling => {
            let (old, new) = (&current.target.topology_id, &target.topology_id);
            ensure!(
                old == new,
                "the id has changed from `{old}` to `{new}`, so old and new nodes could not talk; use the atomic strategy"
            );
            ensure!(
                is_rollback || current.target.authority == target.authority,
                "the certificate authority has changed, so old and new nodes could not talk; restore the old `pki` directory, or use the atomic strategy"
            );
            let next = Deployed { target, generation: current.generation + 1, ..current.clone() };
            planner.roll(&next, false);
            History { current: next, previous: Some(current.clone()), is_rollback }
        }
        _ => {
            let previous = committed.map(|history| history.current.clone());
            let next = successor(target, previous.as_ref())?;
            planner.atomic(committed, &next);
            History { current: next, previous, is_rollback }
        }
    };
    planner.settle(Some(&history), false);
    Ok(Plan { result: Some(history.current), steps: planner.steps })
}

/// `target` in the slot that is free, under an id of its own.
fn successor(target: Placement, old: Option<&Deployed>) -> Result<Deployed> {
    let slot = old.map_or(Slot::A, |old| old.slot.other());
    let mut id = format!("{}-{}", target.topology_id, target.release);
    if old.is_some_and(|old| old.id.as_str() == id) {
        id += &slot.to_string();
    }
    let id = id.parse().context("the topology's id is too long to have a release's hash added")?;
    Ok(Deployed { target, id, slot, generation: old.map_or(1, |old| old.generation + 1) })
}

fn is_used(facts: &Facts) -> bool {
    facts.history.is_some()
        || facts.unfinished
        || !facts.services.is_empty()
        || !facts.releases.is_empty()
}

impl Planner<'_> {
    fn hosts(&self, mut chosen: impl FnMut(&str, &Facts) -> bool) -> Vec<String> {
        self.request
            .facts
            .iter()
            .filter(|(host, facts)| chosen(host, facts))
            .map(|(host, _)| host.clone())
            .collect()
    }

    fn services(&self) -> impl Iterator<Item = (&str, &Service)> {
        self.request.facts.iter().flat_map(|(host, facts)| {
            facts.services.iter().map(move |(service, _)| (&**host, service))
        })
    }

    fn add(&mut self, name: impl Into<String>, hosts: Vec<String>, action: Action) {
        if !hosts.is_empty() {
            self.steps.push(Step { name: name.into(), hosts, action });
        }
    }

    /// A rollout that is half done is undone, and a rollback that is half done is finished.
    fn rollback_target(
        &self,
        History { current, previous, is_rollback }: &History,
    ) -> Result<Placement> {
        let is_known = |service: &Service| {
            current.matches(service)
                || previous.as_ref().is_some_and(|old| old.target.release == service.release)
        };
        let is_unfinished = self.request.facts.values().any(|facts| facts.unfinished);
        if (*is_rollback && is_unfinished) || !self.services().all(|(_, service)| is_known(service))
        {
            return Ok(current.target.clone());
        }
        let target =
            &previous.as_ref().context("there is no earlier release to go back to")?.target;
        for host in target.hosts.keys() {
            let has_it = self
                .request
                .facts
                .get(host)
                .is_some_and(|facts| facts.releases.contains(&target.release));
            ensure!(
                has_it,
                "host {host} is not in the inventory, or no longer has the release {}; deploy it afresh",
                target.release
            );
        }
        Ok(target.clone())
    }

    fn atomic(&mut self, committed: Option<&History>, next: &Deployed) {
        // What an earlier run left in the free slot goes first, unless it is this very release.
        if self
            .services()
            .any(|(host, s)| s.slot == next.slot && !(next.matches(s) && next.claims(host, s)))
        {
            self.settle(committed, true);
        }
        let (id, own) = (&next.id, Vec::from_iter(next.target.hosts.keys().cloned()));
        self.add(
            format!("start {id} in slot {}", next.slot),
            own.clone(),
            Action::Start { of: next.clone(), only: None },
        );
        self.await_all(next);
        self.add(
            format!("give the listeners to {id}"),
            own.clone(),
            Action::Switch { to: next.clone(), gently: true },
        );
        let mut left = next.target.watch_millis;
        loop {
            let millis = left.min(WATCH_SLICE_MILLIS);
            self.add(
                format!("watch {id} ({}s to go)", left.div_ceil(1000)),
                own.clone(),
                Action::Watch { of: next.clone(), millis, singletons_only: false },
            );
            left -= millis;
            if left == 0 {
                break;
            }
        }
    }

    fn await_all(&mut self, of: &Deployed) {
        let action =
            Action::Await { of: of.clone(), only: None, timeout_secs: self.request.timeout_secs };
        self.add(
            "wait until all nodes are ready and reach their peers",
            of.target.hosts.keys().cloned().collect(),
            action,
        );
    }

    /// Brings each node to `next` in its place: at once where none is up, and otherwise in turn.
    fn roll(&mut self, next: &Deployed, is_committed: bool) {
        let [mut absent, mut unproven, mut outdated]: [Vec<(&String, &NodeName)>; 3] =
            Default::default();
        for (host, node) in next
            .target
            .hosts
            .iter()
            .flat_map(|(host, nodes)| nodes.iter().map(move |node| (host, node)))
        {
            let services = self.request.facts.get(host).map_or(&[][..], |facts| &facts.services);
            match services
                .iter()
                .find(|(service, _)| service.slot == next.slot && service.node == *node)
            {
                // An earlier run may have stopped at this very node.
                Some((service, true)) if next.matches(service) => {
                    unproven.extend((!is_committed).then_some((host, node)))
                }
                Some((_, true)) => outdated.push((host, node)),
                _ => absent.push((host, node)),
            }
        }
        let start = |node: &NodeName| Action::Start { of: next.clone(), only: Some(node.clone()) };
        let timeout_secs = self.request.timeout_secs;
        let ready = |node: &NodeName| Action::Await {
            of: next.clone(),
            only: Some(node.clone()),
            timeout_secs,
        };
        for &(host, node) in &absent {
            self.add(format!("start {node} on {host}"), vec![host.clone()], start(node));
        }
        let newcomers = self.hosts(|host, facts| {
            absent.iter().any(|node| node.0 == host) && !facts.live.contains(&next.id.to_string())
        });
        self.add(
            format!("give the listeners to {}", next.id),
            newcomers,
            Action::Switch { to: next.clone(), gently: true },
        );
        for (&(host, node), restart) in absent
            .iter()
            .chain(&unproven)
            .map(|node| (node, false))
            .chain(outdated.iter().map(|node| (node, true)))
        {
            if restart {
                self.add(format!("restart {node} on {host}"), vec![host.clone()], start(node));
            }
            self.add(format!("wait for {node} on {host}"), vec![host.clone()], ready(node));
        }
        if !is_committed || !absent.is_empty() || !outdated.is_empty() {
            self.await_all(next);
        }
    }

    /// Makes `history` what every host has committed, and leaves nothing else running.
    fn settle(&mut self, history: Option<&History>, undoing: bool) {
        let current = history.map(|history| &history.current);
        if let Some(history @ History { current, .. }) = history {
            let is_involved =
                |host: &str, facts: &Facts| is_used(facts) || !current.nodes(host).is_empty();
            // Once committed anywhere, a release is rolled forward, so that comes first.
            let behind = self.hosts(|host, facts| {
                is_involved(host, facts) && facts.history.as_ref() != Some(history)
            });
            self.add(format!("commit {}", current.id), behind, Action::Commit(history.clone()));
            let is_switched = self
                .steps
                .iter()
                .any(|step| matches!(&step.action, Action::Switch { to, .. } if to == current));
            let astray = self.hosts(|host, facts| {
                is_involved(host, facts)
                    && facts.live != [current.id.to_string()]
                    && (undoing || !is_switched)
            });
            self.add(
                format!("give the listeners to {}", current.id),
                astray,
                Action::Switch { to: current.clone(), gently: false },
            );
        }
        // Undoing never touches the slot that serves, even if the inventory has renamed its hosts.
        let kept = history.map(|history| {
            if undoing { self.with_its_slot(history) } else { history.current.clone() }
        });
        let has_retired = self.retire(kept.as_ref());
        if let Some(of) = current.filter(|_| has_retired && !undoing) {
            let millis = of.target.watch_millis.min(WATCH_SLICE_MILLIS);
            self.add(
                "watch the singletons, which have only now begun to run",
                of.target.hosts.keys().cloned().collect(),
                Action::Watch { of: of.clone(), millis, singletons_only: true },
            );
        }
        let touched: BTreeSet<&String> = self.steps.iter().flat_map(|step| &step.hosts).collect();
        let untidy =
            self.hosts(|host, facts| facts.unfinished || touched.contains(&host.to_owned()));
        if !undoing || self.request.goal == Goal::Restore {
            self.add(
                "clean up",
                untidy,
                Action::Clean { keep: history.cloned(), spare: self.request.spare_releases },
            );
        }
    }

    /// The current deployment, with every service in its slot as its own.
    fn with_its_slot(&self, history: &History) -> Deployed {
        let mut deployed = history.current.clone();
        for (host, service) in self.services().filter(|(_, s)| s.slot == history.current.slot) {
            deployed.target.hosts.entry(host.to_owned()).or_default().push(service.node.clone());
        }
        deployed
    }

    /// Returns whether there is anything to retire.
    fn retire(&mut self, keep: Option<&Deployed>) -> bool {
        let is_retired =
            |host: &str, service: &Service| !keep.is_some_and(|keep| keep.claims(host, service));
        let orders: BTreeSet<usize> =
            self.services().filter(|(host, s)| is_retired(host, s)).map(|(_, s)| s.order).collect();
        for &order in &orders {
            let hosts = self.hosts(|host, facts| {
                facts.services.iter().any(|(s, _)| s.order == order && is_retired(host, s))
            });
            self.add(
                format!("drain the retired nodes at depth {order}"),
                hosts,
                Action::Retire { keep: keep.cloned(), order },
            );
        }
        !orders.is_empty()
    }
}

#[cfg(test)]
mod tests;
