//! What is stored on the hosts. Every later version must read it, so a new field needs a default.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weaver_topology::{DeploymentId, NodeName, Rollout, Slot};

/// A release, and where it goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// The release's hash.
    pub(crate) release: String,
    pub(crate) topology_id: DeploymentId,
    /// A hash of the certificate of the authority.
    pub(crate) authority: String,
    pub(crate) watch_millis: u64,
    /// The nodes of each host, by the name under which it was first deployed to.
    pub(crate) hosts: BTreeMap<String, Vec<NodeName>>,
    /// For each host, what the topology calls it.
    #[serde(default)]
    pub(crate) logins: BTreeMap<String, String>,
    /// The short names of each node's components.
    #[serde(default)]
    pub(crate) components: BTreeMap<NodeName, Vec<String>>,
    #[serde(default)]
    pub(crate) rollout: Rollout,
    /// Whether the topology has turned mutual TLS off, so that the hosts need no keys.
    #[serde(default)]
    pub(crate) is_plain_text: bool,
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

/// What has been committed: written only once a release has passed its trial on every host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredHistory")]
pub(crate) struct History {
    pub(crate) current: Deployed,
    previous: Option<Deployed>,
    /// Whether `current` came by a rollback.
    pub(crate) is_rollback: bool,
    /// The releases before `previous`, newest first.
    earlier: Vec<Deployed>,
    undone: Option<Deployed>,
}

/// A [`History`] in either version of its file.
#[derive(Deserialize)]
struct StoredHistory {
    current: Deployed,
    previous: Option<Deployed>,
    is_rollback: bool,
    earlier: Option<Vec<Deployed>>,
    undone: Option<Deployed>,
}

impl From<StoredHistory> for History {
    fn from(stored: StoredHistory) -> Self {
        let StoredHistory { current, mut previous, is_rollback, earlier, mut undone } = stored;
        // The first version has no `earlier`. After a rollback, its `previous` is what was undone.
        if earlier.is_none() && is_rollback {
            undone = previous.take();
        }
        Self { current, previous, is_rollback, earlier: earlier.unwrap_or_default(), undone }
    }
}

/// An installed service. Its unit file holds this record.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Service {
    pub(crate) node: NodeName,
    pub(crate) release: String,
    pub(crate) id: DeploymentId,
    pub(crate) slot: Slot,
    /// Nodes with lower numbers are stopped first.
    pub(crate) order: usize,
    pub(crate) sockets: Vec<String>,
    pub(crate) has_singleton: bool,
}

impl Placement {
    pub(crate) fn nodes(&self, host: &str) -> &[NodeName] {
        self.hosts.get(host).map_or(&[], Vec::as_slice)
    }

    /// The hosts on which a component runs.
    pub(crate) fn hosts_of<'a>(&'a self, component: &'a str) -> impl Iterator<Item = &'a String> {
        let has_it = move |node| {
            self.components
                .get(node)
                .is_some_and(|names| names.iter().any(|name| name == component))
        };
        self.hosts.iter().filter(move |(_, nodes)| nodes.iter().any(has_it)).map(|(host, _)| host)
    }
}

impl Deployed {
    /// Whether the service's unit is one of this deployment's, whichever release it now holds.
    pub(crate) fn claims(&self, host: &str, service: &Service) -> bool {
        service.slot == self.slot && self.target.nodes(host).contains(&service.node)
    }

    pub(crate) fn matches(&self, service: &Service) -> bool {
        (service.slot, &service.id, &service.release) == (self.slot, &self.id, &self.target.release)
    }
}

impl History {
    /// `old`, gone on to `next`. Besides the previous release, it keeps `spare` earlier ones.
    pub(crate) fn after(
        old: Option<&Self>,
        next: Deployed,
        is_rollback: bool,
        spare: usize,
    ) -> Self {
        let is_other = |deployed: &&Deployed| deployed.target.release != next.target.release;
        let current = old.map(|old| &old.current);
        let before = old.into_iter().flat_map(Self::before);
        let goes_back = is_rollback && !before.clone().all(|deployed| is_other(&deployed));
        let mut kept: Vec<Deployed> = if goes_back {
            before.skip_while(is_other).skip(1).cloned().collect()
        } else {
            current.into_iter().chain(before).filter(is_other).cloned().collect()
        };
        kept.truncate(1 + spare);
        Self {
            previous: (!kept.is_empty()).then(|| kept.remove(0)),
            earlier: kept,
            undone: current.filter(|_| goes_back).cloned(),
            current: next,
            is_rollback,
        }
    }

    /// The releases that rollbacks return to, one after the other.
    pub(crate) fn before(&self) -> impl Iterator<Item = &Deployed> + Clone {
        self.previous.iter().chain(&self.earlier)
    }

    /// The release that the last rollback went away from.
    pub(crate) fn undone(&self) -> Option<&Deployed> {
        self.undone.as_ref()
    }

    /// Every release that it tells of, the current one first.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Deployed> + Clone {
        std::iter::once(&self.current).chain(self.before()).chain(self.undone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first version of the role stored it.
    fn first_version(is_rollback: bool) -> History {
        let deployed = |release: &str, generation: u64| {
            serde_json::json!({
                "release": release, "topology_id": "v1", "authority": "ca", "watch_millis": 5000,
                "hosts": { "h1": ["front"] }, "id": format!("v1-{release}"), "slot": "a", "generation": generation,
            })
        };
        let json = serde_json::json!({ "current": deployed("b", 1), "previous": deployed("a", 0), "is_rollback": is_rollback });
        serde_json::from_value(json).unwrap()
    }

    fn go(old: &History, release: &str, is_rollback: bool) -> History {
        let mut next = old.current.clone();
        next.target.release = release.to_owned();
        History::after(Some(old), next, is_rollback, 1)
    }

    fn before(history: &History) -> String {
        history.before().map(|deployed| deployed.target.release.as_str()).collect()
    }

    #[test]
    fn the_records_of_every_release_are_read_whole() {
        for release in ["7852101", "3ff37db"] {
            let dir =
                format!("{}/../tests/released/stored/{release}/host", env!("CARGO_MANIFEST_DIR"));
            let read = |name: &str| std::fs::read_to_string(format!("{dir}/{name}")).unwrap();
            let history: History = serde_json::from_str(&read("history.json")).unwrap();
            let service: Service = serde_json::from_str(&read("service.json")).unwrap();
            let current = &history.current;
            assert!(current.matches(&service) && current.claims("h1", &service), "{release}");
            assert!(!current.target.is_plain_text && history.before().count() == 1, "{release}");
        }
    }

    #[test]
    fn rollbacks_go_ever_further_back_and_never_to_what_was_undone() {
        let history = go(&first_version(false), "c", false);
        assert_eq!([before(&history), before(&go(&history, "d", false))], ["ba", "cb"]);
        let once = go(&history, "b", true);
        assert_eq!([before(&once), before(&go(&once, "a", true))], ["a", ""]);
        assert_eq!(before(&go(&once, "c", true)), "ba");

        let undone = first_version(true);
        assert_eq!(
            (before(&undone).as_str(), undone.undone().unwrap().target.release.as_str()),
            ("", "a")
        );
    }
}
