//! Rollouts on hosts with systemd. Ansible only carries files and these values to and fro.
//!
//! The controller [packs](pack) a release, each host reports its [`Facts`], the controller makes a
//! [plan](plan::plan) of [`Step`]s, and each [`host`] takes its part in each step. A plan follows
//! from the facts alone, so a run that was cut off is put right by the next.
//!
//! [`Deployed`] and [`Service`] are stored on the hosts, and must stay readable.

pub(crate) mod host;
mod inventory;
pub(crate) mod pack;
pub(crate) mod plan;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weaver_topology::{DeploymentId, NodeName, Slot};

/// A release, and where it goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// The release's hash.
    pub(crate) release: String,
    pub(crate) topology_id: DeploymentId,
    /// A hash of the certificate of the authority.
    pub(crate) authority: String,
    pub(crate) watch_millis: u64,
    /// The nodes of each host, by its name in the inventory.
    pub(crate) hosts: BTreeMap<String, Vec<NodeName>>,
}

/// A release as it runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Deployed {
    #[serde(flatten)]
    pub(crate) target: Placement,
    pub(crate) id: DeploymentId,
    pub(crate) slot: Slot,
    /// Rises with each rollout, so that hosts that disagree can be told apart.
    pub(crate) generation: u64,
}

/// What has been committed: written only once a release has passed its watch on every host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    pub(crate) current: Deployed,
    pub(crate) previous: Option<Deployed>,
    /// Whether `current` came by a rollback.
    pub(crate) is_rollback: bool,
}

/// An installed service. Its unit file holds this record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Service {
    pub(crate) node: NodeName,
    pub(crate) release: String,
    pub(crate) id: DeploymentId,
    pub(crate) slot: Slot,
    /// Those with lower numbers are stopped first.
    pub(crate) order: usize,
    pub(crate) sockets: Vec<String>,
    pub(crate) has_singleton: bool,
}

/// What is on one host.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Facts {
    pub(crate) history: Option<History>,
    /// The ids that may accept from the listeners.
    pub(crate) live: Vec<String>,
    /// Each with whether it is up, from the release that its unit names.
    pub(crate) services: Vec<(Service, bool)>,
    pub(crate) releases: Vec<String>,
    /// Whether a run that changed something here has not come to its end.
    pub(crate) unfinished: bool,
}

/// Something that several hosts do at once. All have done it before the next step begins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) name: String,
    pub(crate) hosts: Vec<String>,
    pub(crate) action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    /// Installs and starts the host's nodes, or only one of them. They need not become ready.
    Start {
        of: Deployed,
        only: Option<NodeName>,
    },
    /// Waits until they are ready and, if all are meant, reach their peers.
    Await {
        of: Deployed,
        only: Option<NodeName>,
        timeout_secs: u64,
    },
    /// Gives them the listeners. With `gently`, one that they lack stays with the old release.
    Switch {
        to: Deployed,
        gently: bool,
    },
    /// Fails if one crashes or turns unhealthy in this time.
    Watch {
        of: Deployed,
        millis: u64,
        singletons_only: bool,
    },
    Commit(History),
    /// Drains and removes the services of this order that are no part of `keep`.
    Retire {
        keep: Option<Deployed>,
        order: usize,
    },
    /// Removes keys that are not needed, and all releases but these and the newest few.
    Clean {
        keep: Option<History>,
        spare: usize,
    },
    /// Removes all that is left of the app but its state directory.
    Purge,
}

impl Deployed {
    pub(crate) fn nodes(&self, host: &str) -> &[NodeName] {
        self.target.hosts.get(host).map_or(&[], Vec::as_slice)
    }

    /// Whether the service's unit is one of this deployment's, whichever release it now holds.
    pub(crate) fn claims(&self, host: &str, service: &Service) -> bool {
        service.slot == self.slot && self.nodes(host).contains(&service.node)
    }

    pub(crate) fn matches(&self, service: &Service) -> bool {
        (service.slot, &service.id, &service.release) == (self.slot, &self.id, &self.target.release)
    }
}
