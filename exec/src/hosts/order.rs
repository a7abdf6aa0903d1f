//! What a controller tells a host, and what that answers. Both ends are of one version.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use weavelet_wire::operator::rollout::Figures;
use weavelet_wire::operator::rollout::schedule::Record;
use weaver_topology::NodeName;

use super::owner::{Identity, Listeners, Owner};
use super::state::{Deployed, History, Placement, Service};
use super::trial::{Peers, Trial};
use crate::gate::Run;

/// Starts the line of a host's output that holds its [`Answer`], as JSON.
pub(crate) const ANSWER_PREFIX: &str = "weaver-answer: ";

/// One host's part in one round.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) run: Run,
    pub(crate) identity: Identity,
    /// What the host is called, unless it has a name already.
    pub(crate) host: String,
    pub(crate) locking: Locking,
    pub(crate) actions: Vec<Action>,
    pub(crate) pace: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Locking {
    /// For an order that only reads.
    None,
    /// Takes the lock, unless another run has it.
    Take,
    /// Requires that no other run has had the lock since this one took it.
    Renew,
}

/// No action takes long, since the other hosts' locks run out meanwhile. One that must wait gives
/// way after a while, and is ordered again.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pace {
    pub(crate) wait_millis: u64,
    /// Whether the step's time is up after this.
    pub(crate) is_last: bool,
    /// Whether the order fails if the guard has turned the release away.
    pub(crate) heeds_guard: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Action {
    /// Installs what is in the archive that this run has brought.
    Unpack(Wanted),
    /// Answers with the [`Facts`].
    Survey(Option<Wanted>),
    /// Records that the host is this deployment's. With `forgets`, it first drops another's history.
    Claim { forgets: bool },
    /// Notes the run, and that it changes something.
    Begin,
    /// Waits for the end of a release task that an earlier run has begun.
    AwaitTask(String),
    /// Runs a release task, unless it has succeeded for this release.
    RunTask { of: Box<Deployed>, task: String },
    /// Starts the guard.
    BeginTrial(Box<Trial>),
    /// Installs these nodes, and starts or restarts those that do not run from this release.
    Start { of: Box<Deployed>, nodes: Vec<NodeName>, timeout_secs: u64 },
    /// Waits until they are ready.
    Await { of: Box<Deployed>, nodes: Vec<NodeName>, peers: Peers },
    /// Asks the topology's `checks` of them.
    Check { of: Box<Deployed>, nodes: Vec<NodeName> },
    /// Gives the release on trial this many per cent of the new connections.
    Admit(u8),
    /// Lets the guard judge until the step's time is up, and it has no doubt.
    Watch,
    /// Takes the listeners from the release on trial.
    Withdraw,
    /// Commits the release on trial, unless the guard has turned it away or given it up.
    Pass(Box<History>),
    /// Commits a release that has passed before.
    Commit(Box<History>),
    /// Keeps these singletons from running here until they are settled.
    ExpectSingletons(Vec<String>),
    /// Lets no round of a schedule begin for the rest of the run, and waits for those under way.
    AwaitRounds,
    /// Lets the expected singletons run, with their schedules' records out of these.
    SettleSingletons(Schedules),
    /// Drains and removes these nodes' services.
    Retire(Vec<(NodeName, weaver_topology::Slot)>),
    /// Drains and removes the units that `weaver render systemd` has made.
    RetireRendered {
        /// Whether to leave those that have no listener.
        only_fronts: bool,
    },
    /// Stops the guard, which lets the committed release's singletons run.
    EndTrial,
    /// Fails if a node with a singleton fails before the step's time is up.
    WatchSingletons,
    /// Removes the keys that are not needed, and all releases but the history's and the newest few.
    /// A host that is left with no node keeps no key and no secret.
    Clean { spare: usize },
    /// Removes all that is left of the app but its state directory.
    Purge,
    /// Notes how the run has ended, and frees the lock.
    Leave(String),
}

/// The records of schedules, by their keys.
pub(crate) type Schedules = BTreeMap<String, Record>;

/// The short name of the singleton that has the schedule with this key.
pub(crate) fn owner_of(key: &str) -> &str {
    weaver_topology::short_name(key.rsplit_once('.').map_or("", |(component, _)| component))
}

/// What a host is going to run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Wanted {
    pub(crate) release: String,
    /// `None` if the nodes need no keys.
    pub(crate) authority: Option<String>,
    pub(crate) nodes: Vec<NodeName>,
}

impl Wanted {
    /// `None` for a host with no nodes.
    pub(crate) fn of(target: &Placement, nodes: &[NodeName]) -> Option<Self> {
        let release = target.release.clone();
        let authority = (!target.is_plain_text).then(|| target.authority.clone());
        (!nodes.is_empty()).then(|| Self { release, authority, nodes: nodes.to_vec() })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    /// The `weaver` that takes orders is not on the host. The script gives this answer itself.
    NoAgent {
        has_home: bool,
    },
    /// The host is another deployment's, and has done nothing.
    Foreign(Owner),
    /// Another run has the lock.
    Busy(Run),
    /// Another run has had the lock since this one, or the host has restarted.
    LockLost,
    Failed(String),
    /// This many of the actions are done.
    Done {
        actions: usize,
        facts: Option<Box<Facts>>,
    },
}

/// What is on one host.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Facts {
    /// What the history calls it.
    pub(crate) name: String,
    /// `None` if it has neither a record nor a history.
    pub(crate) owner: Option<Owner>,
    pub(crate) history: Option<History>,
    /// The ids that may accept from the listeners.
    pub(crate) live: Vec<String>,
    /// Each with whether it is up, from the release that its unit names.
    pub(crate) services: Vec<(Service, bool)>,
    /// The services that `weaver render systemd` has made under the deployment's name.
    pub(crate) rendered: Vec<String>,
    /// The short names of the components that those run.
    pub(crate) rendered_components: Vec<String>,
    /// The ports of the nodes that are installed, and of their listeners.
    pub(crate) ports: BTreeSet<u16>,
    /// Where those, and the release that this host has committed, take clients.
    pub(crate) listening: Vec<Listening>,
    pub(crate) releases: Vec<String>,
    /// Whether a run that changed something here has not come to its end.
    pub(crate) unfinished: bool,
    /// Whether the app has stored anything in its state directory.
    pub(crate) has_state: bool,
    /// The committed release's components that have no way to the state directory, as far as is known.
    pub(crate) stateless: Vec<String>,
    /// The state directories that this deployment seems to have had under other names, if it is new here.
    pub(crate) former_state: Vec<PathBuf>,
    /// The figures of the committed release's nodes: since they started, and lately. `None` if none can tell.
    pub(crate) figures: Option<[Figures; 2]>,
    /// The last runs that changed something, oldest first.
    pub(crate) runs: Vec<Run>,
    /// The secrets that the wanted release needs here and lacks, by the names of their credentials.
    pub(crate) lacking_secrets: Vec<String>,
    /// The secrets that the wanted release has here, and that the committed one has replaced.
    pub(crate) replaced_secrets: Vec<String>,
    /// Whether the wanted release has a singleton, if it is here.
    pub(crate) wants_singletons: bool,
    /// The listeners of the wanted release, if it is here.
    pub(crate) wanted_listeners: Option<Listeners>,
    /// The wanted authority's certificates that are here with their keys: a hash for each file name.
    pub(crate) certificates: BTreeMap<String, String>,
    /// The release tasks of the wanted release, in their order, if it is here.
    pub(crate) release_tasks: Vec<TaskFacts>,
    /// The release tasks that are running here, for whichever release.
    pub(crate) running_tasks: Vec<String>,
    pub(crate) schedules: Schedules,
    /// The singletons that a run has expected here, and not settled.
    pub(crate) arriving: Vec<String>,
}

impl Facts {
    /// Whether a deployment has nodes here, or is due to.
    pub(crate) fn is_occupied(&self) -> bool {
        let is_placed = |history: &History| !history.current.target.nodes(&self.name).is_empty();
        !self.services.is_empty() || self.history.as_ref().is_some_and(is_placed)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listening {
    pub(crate) listener: String,
    pub(crate) address: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TaskFacts {
    pub(crate) name: String,
    /// The node in whose place it runs.
    pub(crate) node: NodeName,
    /// Whether it has succeeded on this host.
    pub(crate) is_done: bool,
}

/// The latest that any of the hosts has committed. Once committed anywhere, a release counts.
pub(crate) fn committed<'a>(facts: impl IntoIterator<Item = &'a Facts>) -> Option<&'a History> {
    let histories = facts.into_iter().filter_map(|facts| facts.history.as_ref());
    histories.max_by_key(|history| history.current.generation)
}

/// The latest record of each schedule that any of the hosts has.
pub(crate) fn latest_schedules<'a>(facts: impl IntoIterator<Item = &'a Facts>) -> Schedules {
    let mut all = Vec::from_iter(facts.into_iter().flat_map(|facts| facts.schedules.clone()));
    all.sort_by_key(|(_, record)| record.age());
    all.into_iter().collect()
}
