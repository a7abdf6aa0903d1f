//! What a run would take away. It is the only thing that an operator is ever asked about.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::bail;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Loss {
    App {
        hosts: Vec<String>,
    },
    Host(String),
    Address {
        host: String,
        listener: String,
        address: String,
    },
    State {
        host: String,
        what: String,
    },
    Secret(String),
    /// What a restore takes the place of, by the names at the top of the state directory.
    Replaced {
        host: String,
        names: Vec<String>,
    },
    /// On Kubernetes, by its name.
    Service(String),
    Claim(String),
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&weaver_topology::printable(&match self {
            Self::App { hosts } => {
                format!("the app is stopped and removed on {}, all but its state", hosts.join(", "))
            }
            Self::Host(host) => format!("{host} is retired: it will run no node"),
            Self::Address { host, listener, address } => {
                format!("listener `{listener}` will no longer be at {address} on {host}")
            }
            Self::State { host, what } => {
                format!(
                    "{what} leaves {host}, and its state stays behind there; to take it along, first run `weaver backup --stop` and then `weaver restore`"
                )
            }
            Self::Replaced { host, names } => format!("the state on {host} is replaced: {}", names.join(", ")),
            Self::Secret(name) => {
                format!("the secret {name} goes back to a value that has since been replaced")
            }
            Self::Service(name) => format!("the Service {name} will lead to no pod"),
            Self::Claim(name) => {
                format!("no pod will mount the claim {name}, so its state stays behind")
            }
        }))
    }
}

/// What a run would lose, in the words in which the operator is told.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Losses(pub(crate) BTreeSet<Loss>);

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this run would lose something:")?;
        self.0.iter().try_for_each(|loss| write!(f, "\n  {loss}"))
    }
}

impl Losses {
    pub(crate) fn question(&self) -> String {
        format!("{self}\nGo on? Type yes or no")
    }

    /// Fails unless what the operator has `typed` accepts them. `switch` says how to accept them unasked.
    pub(crate) fn require_consent(&self, typed: &str, switch: &str) -> anyhow::Result<()> {
        match typed.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            "" => {
                bail!("{self}\nNothing that is running has been touched. To accept that, {switch}.")
            }
            _ => bail!("the answer was not yes, so nothing that is running has been touched"),
        }
    }
}
