//! Decides which of the surveyed hosts belong to a deployment.

use std::collections::BTreeMap;

use weaver_topology::DeploymentId;

use super::order::{Facts, committed};
use super::owner::{Identity, Match, Standing};
use super::state::History;

/// The hosts that a run has surveyed, by what it does with them.
#[derive(Default)]
pub(crate) struct Division {
    pub(crate) own: BTreeMap<String, Facts>,
    /// The hosts among them that it must claim first.
    pub(crate) unclaimed: BTreeMap<String, Standing>,
    pub(crate) foreign: BTreeMap<String, Facts>,
}

impl Identity {
    /// Whether what runs on a host could have come from this topology, for all that its id and its
    /// ports tell.
    pub(crate) fn resembles(&self, facts: &Facts) -> bool {
        let has_id = |id: &DeploymentId| {
            let is_it =
                |history: &History| history.all().any(|known| known.target.topology_id == *id);
            facts.history.as_ref().is_none_or(is_it)
        };
        self.topology_id.as_ref().is_none_or(has_id) && self.shares_a_port(facts)
    }

    /// Two deployments on one host share no port, and a new release of one hardly changes them all.
    pub(crate) fn shares_a_port(&self, facts: &Facts) -> bool {
        self.ports.is_empty() || facts.ports.is_empty() || !self.ports.is_disjoint(&facts.ports)
    }

    /// Whether a host refuses this run's orders by itself, whatever the other hosts have said.
    pub(crate) fn is_barred_from(&self, facts: &Facts) -> bool {
        self.compare(facts) == Some(Match::Other)
            && !self.adopts
            && (facts.is_occupied() || facts.has_state)
    }

    /// `is_named` tells whether the topology gives a host a node.
    pub(crate) fn divide(
        &self,
        hosts: BTreeMap<String, Facts>,
        is_deploy: bool,
        is_named: impl Fn(&str) -> bool,
    ) -> Division {
        let is_named = |host: &str| self.owner.topology.is_none() || is_named(host);
        let recorded = hosts
            .values()
            .filter(|facts| self.compare(facts) == Some(Match::Same) && facts.is_occupied());
        let likely = hosts.iter().filter(|(host, facts)| {
            let is_likely = self.compare(facts) == Some(Match::Unknown) && self.resembles(facts);
            is_named(host) && facts.is_occupied() && (is_likely || self.adopts)
        });
        let history =
            committed(recorded).or_else(|| committed(likely.map(|(_, facts)| facts))).cloned();

        let mut division = Division::default();
        for (host, mut facts) in hosts {
            let standing = self.standing(&facts, history.as_ref(), is_named(&host), is_deploy);
            if standing == Standing::Foreign {
                division.foreign.insert(host, facts);
                continue;
            }
            facts.history.take_if(|_| standing == Standing::Vacated);
            division
                .unclaimed
                .extend((standing != Standing::Own).then(|| (host.clone(), standing)));
            division.own.insert(host, facts);
        }
        division
    }

    fn compare(&self, facts: &Facts) -> Option<Match> {
        match facts.owner.as_ref()?.compare(&self.owner) {
            // Two directories may each hold a `weaver.toml` and a topology of the same name.
            Match::Same if !self.shares_a_port(facts) => Some(Match::Unknown),
            found => Some(found),
        }
    }

    /// `history` is this deployment's, if a host is known to have it.
    fn standing(
        &self,
        facts: &Facts,
        history: Option<&History>,
        is_named: bool,
        is_deploy: bool,
    ) -> Standing {
        let is_kin = history.zip(facts.history.as_ref());
        let is_kin =
            is_kin.is_some_and(|(ours, theirs)| are_of_one_deployment(ours, theirs, &facts.name));
        let has_topology = self.owner.topology.is_some();
        let is_in_use = facts.is_occupied() || facts.has_state && !self.adopts;
        match self.compare(facts) {
            Some(Match::Same) => Standing::Own,
            Some(Match::Unknown) if !has_topology && (is_kin || history.is_none()) => Standing::Own,
            Some(Match::Unknown) if is_kin => Standing::Adopted,
            Some(Match::Other) if self.adopts && is_kin => Standing::Adopted,
            // A first deploy that was cut off has left services, and no history.
            Some(Match::Other) if self.adopts && is_named && facts.history.is_none() => {
                Standing::Adopted
            }
            _ if !is_named => Standing::Foreign,
            None if is_deploy => Standing::Adopted,
            None => Standing::Own,
            Some(_) if is_deploy && !is_in_use => Standing::Vacated,
            Some(_) => Standing::Foreign,
        }
    }
}

/// An id holds the hash of a release, and so of its topology. A host that has been away for long shares
/// none with the others, but they still count on it.
fn are_of_one_deployment(ours: &History, theirs: &History, host: &str) -> bool {
    let current = &ours.current.target;
    let its_current = &theirs.current.target;
    ours.all().any(|one| theirs.all().any(|other| one.id == other.id))
        || current.hosts.contains_key(host) && current.topology_id == its_current.topology_id
}
