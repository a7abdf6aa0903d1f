//! Finds what a run would take away from the hosts.

use std::collections::BTreeSet;

use super::Request;
use crate::gate::Loss;
use crate::hosts::order::{Facts, committed};
use crate::hosts::owner::{Listeners, covers};
use crate::hosts::state::{Deployed, Placement};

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
fn moves(new: &Placement, component: &str, host: &str) -> bool {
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
