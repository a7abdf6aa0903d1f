//! What a node knows of its release's place among the rollouts.

use std::time::Duration;

use tokio::time::Instant;
use weavelet_wire::operator::control::OutdatedNode;
use weavelet_wire::operator::rollout::{Committed, Directive, LiveFile, Standing};
use weaver_topology::{Plan, short_name};

/// A node that knows that it was replaced says so each second.
const OUTDATED_MEMORY: Duration = Duration::from_secs(4);
const MAX_OUTDATED: usize = 64;

#[derive(Default)]
pub(crate) struct Release {
    /// `None` for a node that shares its sockets with no other release.
    pub(crate) file: Option<LiveFile>,
    /// The latest that any other host has committed to, as far as this node has heard.
    elsewhere: Option<Committed>,
    /// Whether the other hosts have been asked at all.
    has_asked: bool,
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

    pub(crate) fn standing(&self, plan: &Plan) -> Option<Standing> {
        let directive = self.directive()?;
        // Hosts that take part in a rollout commit at slightly different times.
        let own = self.committed().filter(|_| !directive.is_rolling_out);
        let is_behind =
            self.elsewhere.as_ref().zip(own).is_some_and(|(other, here)| other.replaces(here));
        Some(match directive.standing(&plan.id) {
            _ if is_behind => Standing::Replaced,
            // It has become current again, but needs a restart.
            Standing::Current if self.has_stopped_singleton => Standing::Replaced,
            standing => standing,
        })
    }

    pub(super) fn is_rolling_out(&self) -> bool {
        self.directive().is_some_and(|directive| directive.is_rolling_out)
    }

    pub(super) fn lets_singleton_begin(&self, plan: &Plan, name: &str) -> bool {
        let is_current = |standing| standing == Standing::Current && self.has_asked;
        let mut arriving = self.directive().into_iter().flat_map(|directive| &directive.arriving);
        self.is_live(plan)
            && self.standing(plan).is_none_or(is_current)
            && arriving.all(|other| other != short_name(name))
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
