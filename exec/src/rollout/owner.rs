//! Whose a host is. A history may tell a run where to look, but only a host's own record says whether
//! the run may change it. Nothing here touches a file or a socket.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use weaver_topology::{BindAddress, DeploymentId, Environment, NodeName};

use super::order::{Facts, committed};
use super::state::History;

/// The deployment that a host's units, directories and state belong to. It is stored on the host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) app: String,
    pub(crate) environment: Option<Environment>,
    /// The topology's path from the directory of `weaver.toml`. `None` for
    /// a host that was deployed to before hosts kept this record, and for a run with no topology.
    pub(crate) topology: Option<String>,
    /// The short names of its components, by which the app is known again under another `name`.
    pub(crate) components: BTreeSet<String>,
}

/// The deployment that a run is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) owner: Owner,
    pub(crate) topology_id: Option<DeploymentId>,
    pub(crate) listeners: Listeners,
    /// The ports of its nodes and of their listeners.
    pub(crate) ports: BTreeSet<u16>,
    /// Whether the operator has asked it to take over what it finds.
    pub(crate) adopts: bool,
}

/// For each node, the addresses of its listeners.
pub(crate) type Listeners = BTreeMap<NodeName, Vec<String>>;

/// How a host's record compares with a run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Match {
    Same,
    /// It may be this deployment, but the record does not prove that.
    Unknown,
    Other,
}

/// What a run does with a host.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// The host records that it is this deployment's, or the run has no topology to record.
    Own,
    /// The host becomes this deployment's, with all that it has.
    Adopted,
    /// The host has served another deployment, whose history it must forget.
    Vacated,
    /// The run must leave it alone.
    Foreign,
}

/// The hosts that a run has surveyed, by what it does with them.
#[derive(Default)]
pub(crate) struct Division {
    pub(crate) own: BTreeMap<String, Facts>,
    /// Those of them that it must claim first.
    pub(crate) unclaimed: BTreeMap<String, Standing>,
    pub(crate) foreign: BTreeMap<String, Facts>,
}

impl Owner {
    /// What its units, user and directories are named after.
    pub(crate) fn name(&self) -> String {
        Environment::qualify(self.environment.as_ref(), &self.app)
    }

    pub(crate) fn compare(&self, other: &Self) -> Match {
        match self.topology.as_ref().zip(other.topology.as_ref()) {
            _ if self.app != other.app || self.environment != other.environment => Match::Other,
            Some((one, other)) if one == other => Match::Same,
            Some(_) => Match::Other,
            None => Match::Unknown,
        }
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { app, environment, topology, .. } = self;
        let topology = topology.as_deref().unwrap_or("a topology that it has not recorded");
        let environment = environment.as_ref().map_or_else(
            || "no environment".to_owned(),
            |environment| format!("the environment `{environment}`"),
        );
        f.write_str(&weaver_topology::printable(&format!(
            "`{app}` from {topology}, with {environment}"
        )))
    }
}

/// Whether a socket at `new` takes every client that one at `old` did.
pub(crate) fn covers(new: &str, old: &str) -> bool {
    let (Ok(new), Ok(old)) = (new.parse::<BindAddress>(), old.parse::<BindAddress>()) else {
        return new == old;
    };
    new.port == old.port && (new.specific_host().is_none() || new.host == old.host)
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
    let (current, its_current) = (&ours.current.target, &theirs.current.target);
    ours.all().any(|one| theirs.all().any(|other| one.id == other.id))
        || current.hosts.contains_key(host) && current.topology_id == its_current.topology_id
}
