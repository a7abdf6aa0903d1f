//! What a run would take away. It is the only thing that an operator is ever asked about.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::bail;
use serde::{Deserialize, Serialize};

use super::Request;
use crate::rollout::order::{Facts, committed};
use crate::rollout::owner::{Listeners, covers};
use crate::rollout::state::{Deployed, Placement};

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
                format!("{what} leaves {host}, and its state stays behind there")
            }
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

/// `listeners` are those of the request's target, if they are known.
pub(crate) fn losses(request: &Request, listeners: Option<&Listeners>) -> BTreeSet<Loss> {
    let Some(target) = &request.target else {
        let hosts = request
            .facts
            .iter()
            .filter(|(_, facts)| facts.history.is_some() || facts.is_occupied());
        let hosts = Vec::from_iter(hosts.map(|(host, _)| host.clone()));
        return BTreeSet::from_iter((!hosts.is_empty()).then_some(Loss::App { hosts }));
    };
    let old = committed(request.facts.values()).map(|history| &history.current);
    let mut losses = BTreeSet::new();
    // What a host that was away still runs has been given up by an earlier run.
    let present =
        request.facts.iter().filter(|(_, facts)| runs(facts, old) || !facts.rendered.is_empty());
    for (host, facts) in present {
        if let Some(listeners) = listeners {
            let staying =
                target.nodes(host).iter().filter_map(|node| listeners.get(node)).flatten();
            let gone = facts.listening.iter();
            let gone = gone.filter(|old| !staying.clone().any(|new| covers(new, &old.address)));
            losses.extend(gone.map(|old| Loss::Address {
                host: host.clone(),
                listener: old.listener.clone(),
                address: old.address.clone(),
            }));
        }
        let moved = facts
            .rendered_components
            .iter()
            .filter(|name| facts.has_state && moves(target, name, host));
        losses.extend(
            moved.map(|name| Loss::State { host: host.clone(), what: format!("`{name}`") }),
        );
        let secrets = facts.replaced_secrets.iter().filter(|_| request.is_rollback);
        losses.extend(secrets.cloned().map(Loss::Secret));
    }

    let Some(current) = old else { return losses };
    let informed = request.facts.values().filter(|facts| runs(facts, old));
    let stateless = BTreeSet::from_iter(informed.flat_map(|facts| &facts.stateless));
    for host in current.target.hosts.keys() {
        losses.extend(target.nodes(host).is_empty().then(|| Loss::Host(host.clone())));
        // A host that cannot be asked may well have state.
        if request.facts.get(host).is_none_or(|facts| facts.has_state) {
            let leaving = leaving(&current.target, target, host, &stateless);
            losses.extend(leaving.into_iter().map(|what| Loss::State { host: host.clone(), what }));
        }
    }
    losses
}

/// Whether the host has committed `deployed`.
fn runs(facts: &Facts, deployed: Option<&Deployed>) -> bool {
    facts
        .history
        .as_ref()
        .zip(deployed)
        .is_some_and(|(history, deployed)| history.current.id == deployed.id)
}

/// Whether `new` has the component, but not on `host`.
fn moves(new: &Placement, component: &String, host: &str) -> bool {
    new.hosts_of(component).next().is_some() && new.hosts_of(component).all(|other| other != host)
}

/// The components that stay in the app but not on `host`, and may have state. If one of the releases
/// does not list its components, the nodes.
fn leaving(
    old: &Placement,
    new: &Placement,
    host: &str,
    stateless: &BTreeSet<&String>,
) -> Vec<String> {
    let mut leaving = Vec::new();
    for node in old.nodes(host) {
        match old.components.get(node).filter(|_| !new.components.is_empty()) {
            Some(components) => {
                let stateful = components.iter().filter(|name| !stateless.contains(name));
                leaving.extend(
                    stateful.filter(|name| moves(new, name, host)).map(|name| format!("`{name}`")),
                );
            }
            None if new.nodes(host).contains(node) => {}
            None => leaving.push(format!("node `{node}`")),
        }
    }
    leaving
}
