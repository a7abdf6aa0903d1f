//! The file that says which release on a host is live.
//!
//! Each line is an id whose nodes accept from the listeners. A rollout adds a last line with its
//! [`Directive`].

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use weaver_topology::{DeploymentId, NodeName};

const DIRECTIVE: &str = "#rollout ";

/// The contents of the file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LiveFile {
    /// The ids that accept from the listeners.
    pub ids: Vec<String>,
    /// `None` if the file is kept by hand.
    pub directive: Option<Directive>,
}

/// What a rollout tells the nodes of a host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Directive {
    /// The release that last passed its trial here.
    pub committed: Option<Committed>,
    /// Whether a rollout is under way.
    pub is_rolling_out: bool,
    /// The release that has started beside the old one. Its singletons wait.
    pub on_trial: Option<DeploymentId>,
    /// The nodes that have been restarted in place, and must not accept until they have been checked.
    pub held: Vec<NodeName>,
    /// What the live release hands to the one on trial.
    pub share: Option<Share>,
    /// By their short names, the singletons that are moving here, and may still run on another host.
    pub arriving: Vec<String>,
    /// The ports on which some node accepts. On any other, a node that stands by must answer an
    /// authority's challenges itself.
    pub served_ports: Vec<u16>,
}

/// A release that a host has committed to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Committed {
    /// The id of its nodes.
    pub id: DeploymentId,
    /// Its hash.
    pub release: String,
    /// Rises with each rollout.
    pub generation: u64,
}

impl Committed {
    /// Whether this is another release than `other`, and a later one.
    pub fn replaces(&self, other: &Self) -> bool {
        self.generation > other.generation
            && (&self.id, &self.release) != (&other.id, &other.release)
    }
}

/// A share of the new connections.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Share {
    /// How many of a hundred.
    pub percent: u8,
    /// For each listener, the handoff socket of the node that takes them.
    pub sockets: BTreeMap<String, PathBuf>,
}

/// What a node's release is to the rollouts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    /// It is the committed release.
    Current,
    /// A rollout is trying it.
    OnTrial,
    /// A rollout is about to remove it.
    Outgoing,
    /// A rollout that did not come to its end has left it running.
    Abandoned,
    /// Other hosts have gone on to a later release, without this host.
    Replaced,
    /// A standing that only a later version knows.
    #[serde(other)]
    Unknown,
}

impl Directive {
    /// The standing of the nodes with this id, as far as their own host knows.
    pub fn standing(&self, id: &DeploymentId) -> Standing {
        if self.on_trial.as_ref() == Some(id) {
            Standing::OnTrial
        } else if self.committed.as_ref().is_some_and(|committed| committed.id == *id) {
            Standing::Current
        } else if self.is_rolling_out {
            Standing::Outgoing
        } else {
            Standing::Abandoned
        }
    }
}

impl LiveFile {
    /// Reads the file.
    pub fn read(path: &Path) -> io::Result<Self> {
        Ok(Self::parse(&io::read_to_string(
            crate::os::descriptors::with_reserve(|| std::fs::File::open(path))?.take(1 << 20),
        )?))
    }

    fn parse(text: &str) -> Self {
        let mut file = Self::default();
        for line in text.lines().map(str::trim) {
            match line.strip_prefix(DIRECTIVE) {
                Some(json) => file.directive = serde_json::from_str(json).ok(),
                None => file.ids.push(line.to_owned()),
            }
        }
        file
    }

    /// Whether this node accepts from its listeners.
    pub fn is_live(&self, id: &DeploymentId, node: &NodeName) -> bool {
        let is_held =
            self.directive.as_ref().is_some_and(|directive| directive.held.contains(node));
        !is_held && self.ids.iter().any(|live| live == id.as_str().trim())
    }
}

impl fmt::Display for LiveFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ids.iter().try_for_each(|id| writeln!(f, "{id}"))?;
        let json =
            self.directive.as_ref().and_then(|directive| serde_json::to_string(directive).ok());
        json.map_or(Ok(()), |json| writeln!(f, "{DIRECTIVE}{json}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_as_it_was_written_and_a_bad_directive_leaves_the_ids() {
        let (id, node): (DeploymentId, NodeName) = ("v1".parse().unwrap(), "a".parse().unwrap());
        let directive = Directive { held: vec![node.clone()], ..Directive::default() };
        let file = LiveFile { ids: vec![id.to_string()], directive: Some(directive) };
        assert_eq!(LiveFile::parse(&file.to_string()), file);
        assert!(!file.is_live(&id, &node) && file.is_live(&id, &"b".parse().unwrap()));
        assert!(LiveFile::parse(" v1 \r\n#rollout {").is_live(&id, &node));
    }
}
