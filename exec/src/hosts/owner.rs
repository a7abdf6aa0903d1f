//! Whose a host is. A history may tell a run where to look, but only a host's own record says whether
//! the run may change it. Nothing here touches a file or a socket.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use weaver_topology::{BindAddress, DeploymentId, Environment, NodeName};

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
