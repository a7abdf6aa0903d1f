//! What a node knows of its release's place among the rollouts.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;
use weavelet_wire::operator::control::OutdatedNode;
use weavelet_wire::operator::rollout::{Committed, Directive, LiveFile, Standing};
use weaver_topology::{Plan, short_name};

/// A node that knows that it was replaced says so each second.
const OUTDATED_MEMORY: Duration = Duration::from_secs(4);
const MAX_OUTDATED: usize = 64;

/// What a `start` gets.
pub(super) fn for_components(node: &Weak<super::Node>) -> crate::Release {
    let node = Weak::clone(node);
    crate::Release(Arc::new(move || {
        let node = node.upgrade();
        Box::pin(async move {
            let Some(node) = node else { return std::future::pending().await };
            node.release.until(|release| release.is_committed(&node.graph.plan)).await;
        })
    }))
}

#[derive(Default)]
pub(crate) struct Release {
    /// `None` for a node that shares its sockets with no other release.
    pub(crate) file: Option<LiveFile>,
    /// The latest that any other host has committed to, as far as this node has heard.
    elsewhere: Option<Committed>,
    /// Whether the other hosts have been asked at all.
    has_asked: bool,
    /// Whether a later release is known to serve this node's listeners on another host.
    pub(crate) has_successor: bool,
    /// The nodes that were behind when they asked this node, and when that was.
    outdated: Vec<(OutdatedNode, Instant)>,
    pub(crate) has_stopped_singleton: bool,
}

impl Release {
    pub(super) fn new(file: Option<LiveFile>) -> Self {
        Self { file, ..Self::default() }
    }

    /// Whether the node accepts from its listeners.
    pub(crate) fn is_live(&self, plan: &Plan) -> bool {
        self.file.as_ref().is_none_or(|file| file.is_live(&plan.id, &plan.node))
    }

    fn directive(&self) -> Option<&Directive> {
        self.file.as_ref()?.directive.as_ref()
    }

    /// Whether it is this node's part to answer on `port`, as it is where no other release does.
    #[cfg(feature = "acme")]
    pub(crate) fn must_answer_on(&self, plan: &Plan, port: u16) -> bool {
        self.is_live(plan)
            || self.directive().is_some_and(|directive| !directive.served_ports.contains(&port))
    }

    /// What this host has committed to.
    pub(crate) fn committed(&self) -> Option<&Committed> {
        self.directive()?.committed.as_ref()
    }

    /// Whether its host has missed a rollout.
    pub(crate) fn is_behind(&self) -> bool {
        self.elsewhere.as_ref().is_some_and(|other| self.is_replaced_by(other))
    }

    pub(crate) fn is_replaced_by(&self, other: &Committed) -> bool {
        // Hosts that take part in a rollout commit at slightly different times.
        self.committed().is_some_and(|own| !self.is_rolling_out() && other.replaces(own))
    }

    pub(crate) fn standing(&self, plan: &Plan) -> Option<Standing> {
        Some(match self.directive()?.standing(&plan.id) {
            _ if self.is_behind() => Standing::Replaced,
            // It has become current again, but needs a restart.
            Standing::Current if self.has_stopped_singleton => Standing::Replaced,
            standing => standing,
        })
    }

    pub(super) fn is_rolling_out(&self) -> bool {
        self.directive().is_some_and(|directive| directive.is_rolling_out)
    }

    /// Whether its host has committed to it, and knows of no rollout. It may have missed one.
    pub(super) fn is_settled(&self, plan: &Plan) -> bool {
        !self.is_rolling_out() && self.committed().is_some_and(|own| own.id == plan.id)
    }

    /// Whether this is the release that the hosts have committed to, as far as this node can find out.
    fn is_committed(&self, plan: &Plan) -> bool {
        self.standing(plan).map_or_else(
            || self.is_live(plan),
            |standing| standing == Standing::Current && self.has_asked,
        )
    }

    /// Whether it has yet to find out if its host has missed a rollout.
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.committed().is_some() && !self.has_asked
    }

    /// A lease may pass on within the old release while a new one has the listeners.
    pub(super) fn lets_lease_be_taken(&self, plan: &Plan, name: &str) -> bool {
        let mut arriving = self.directive().into_iter().flat_map(|directive| &directive.arriving);
        self.is_committed(plan) && arriving.all(|other| other != short_name(name))
    }

    pub(super) fn lets_singleton_begin(&self, plan: &Plan, name: &str) -> bool {
        self.is_live(plan) && self.lets_lease_be_taken(plan, name)
    }

    pub(super) fn ends_singletons(&self, plan: &Plan) -> bool {
        matches!(self.standing(plan), Some(Standing::Abandoned | Standing::Replaced))
    }

    /// Takes in what the other hosts have answered.
    pub(crate) fn hear(&mut self, answers: impl Iterator<Item = Committed>) {
        self.elsewhere = answers.chain(self.elsewhere.take()).max_by_key(|other| other.generation);
        self.has_asked = true;
    }

    /// Answers another node, and remembers it if it is behind.
    pub(crate) fn compare(&mut self, asker: OutdatedNode) -> Option<Committed> {
        let own = self.committed()?.clone();
        self.outdated.retain(|(known, seen)| *known != asker && seen.elapsed() < OUTDATED_MEMORY);
        if own.replaces(&asker.committed) && self.outdated.len() < MAX_OUTDATED {
            self.outdated.push((asker, Instant::now()));
        }
        Some(own)
    }

    pub(super) fn outdated(&self) -> Vec<OutdatedNode> {
        let recent = self.outdated.iter().filter(|(_, seen)| seen.elapsed() < OUTDATED_MEMORY);
        recent.map(|(node, _)| node.clone()).collect()
    }
}
