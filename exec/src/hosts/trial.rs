//! A release on trial, and what follows from that for the listeners of one host.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use weavelet_wire::operator::rollout::{Committed, Directive, Figures, LiveFile, Share};
use weaver_topology::NodeName;

use super::state::{Deployed, History, Service};
use super::units::Names;

/// Which of its peers a node must reach.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Peers {
    /// Others are being restarted.
    None,
    /// Hosts have been left out, so one replica of each component must do.
    Enough,
    All,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trial {
    pub(crate) of: Deployed,
    /// Whether it takes the old release's place node by node, and not beside it.
    pub(crate) is_in_place: bool,
    /// The figures of the old release on all hosts. `None` if there is no old release.
    pub(crate) baseline: Option<Vec<Figures>>,
    pub(crate) peers: Peers,
    /// For the units of nodes that are put back.
    pub(crate) timeout_secs: u64,
    /// The per cent of new connections that it gets. In place, 0 only says that it is not judged.
    pub(crate) traffic: u8,
    /// The nodes that are being restarted in place, and are not judged yet.
    pub(crate) restarting: Vec<NodeName>,
    /// Why it has been turned away.
    pub(crate) verdict: Option<String>,
}

impl Trial {
    pub(crate) fn has_passed(&self, history: Option<&History>) -> bool {
        history.is_some_and(|history| history.current == self.of)
    }

    /// The services that were restarted in place as this release, and that the committed one has too.
    pub(crate) fn to_put_back<'a>(
        &self,
        history: Option<&History>,
        host: &str,
        services: &'a [Service],
    ) -> Vec<&'a Service> {
        let old = history.filter(|_| self.is_in_place && !self.has_passed(history));
        let is_replaced = |service: &&Service| {
            self.of.matches(service) && old.is_some_and(|old| old.current.claims(host, service))
        };
        services.iter().filter(is_replaced).collect()
    }

    /// Whether users reach it, so that there is something to judge.
    pub(crate) fn is_exposed(&self) -> bool {
        self.verdict.is_none() && self.traffic > 0
    }
}

/// What the nodes of a host are told. It follows from these alone, so a crash cannot lose it.
pub(crate) fn live_file(
    history: Option<&History>,
    trial: Option<&Trial>,
    services: &[Service],
    handoff_socket: impl Fn(&Service) -> PathBuf,
) -> LiveFile {
    let current = history.map(|history| &history.current);
    let beside = trial.filter(|trial| !trial.is_in_place);
    let exposed = beside.filter(|trial| trial.is_exposed());
    let (new, old): (Vec<_>, Vec<_>) =
        services.iter().partition(|service| exposed.is_some_and(|trial| trial.of.id == service.id));

    let mut ids = BTreeSet::new();
    let mut share = None;
    if let Some(trial) = exposed.filter(|trial| trial.traffic == 100) {
        // A listener that the new release lacks stays with the old one for as long as that runs.
        let is_orphan = |socket: &String| !new.iter().any(|new| new.sockets.contains(socket));
        let staying = old.iter().filter(|old| old.sockets.iter().any(is_orphan));
        ids.extend(staying.map(|old| &old.id).chain([&trial.of.id]));
    } else {
        ids.extend(current.map(|current| &current.id));
        let sockets = new
            .iter()
            .flat_map(|service| service.sockets.iter().map(move |socket| (socket, service)));
        let sockets = sockets.map(|(socket, service)| {
            (Names::listener_of(socket).to_owned(), handoff_socket(service))
        });
        share = exposed.map(|trial| Share { percent: trial.traffic, sockets: sockets.collect() });
    }

    // A node that has failed its checks is held until it has been put back.
    let is_held = |trial: &Trial, node: &NodeName| {
        let is_new =
            services.iter().any(|service| service.node == *node && trial.of.matches(service));
        !trial.of.target.rollout.checks.is_empty() && (trial.verdict.is_none() || is_new)
    };
    let held =
        trial.iter().flat_map(|trial| trial.restarting.iter().filter(|node| is_held(trial, node)));
    let directive = Directive {
        committed: current.map(|current| Committed {
            id: current.id.clone(),
            release: current.target.release.clone(),
            generation: current.generation,
        }),
        is_rolling_out: trial.is_some(),
        on_trial: beside.map(|trial| trial.of.id.clone()),
        held: held.cloned().collect(),
        share,
        ..Directive::default()
    };
    LiveFile { ids: ids.iter().map(ToString::to_string).collect(), directive: Some(directive) }
}
