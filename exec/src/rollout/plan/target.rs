//! Which release a run aims at, whether it can, and what the operator should know first.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};

use super::Request;
use crate::rollout::order::{Facts, committed};
use crate::rollout::state::{Deployed, Placement, Service};

/// Unless a release is `named`, a rollout that is half done is undone, a rollback that is half done
/// is finished, and otherwise the target is the release before the current one.
pub(crate) fn rollback_target(
    facts: &BTreeMap<String, Facts>,
    named: Option<&str>,
) -> Result<Placement> {
    let history = committed(facts.values()).context("nothing is deployed on these hosts")?;
    let current = &history.current;
    let deployed = if let Some(name) = named {
        let is_named = |known: &&Deployed| {
            known.id.as_str() == name || name.len() >= 4 && known.target.release.starts_with(name)
        };
        let known: Vec<&str> = history.all().map(|known| known.target.release.as_str()).collect();
        history.all().find(is_named).with_context(|| {
            format!("the hosts know no release `{name}`, only {}", known.join(", "))
        })?
    } else {
        // What runs on a host that was away says nothing about the last run.
        let involved = facts.values().filter(|facts| facts.unfinished);
        let is_known =
            |service: &Service| history.all().any(|known| known.target.release == service.release);
        let has_candidate = involved
            .clone()
            .flat_map(|facts| &facts.services)
            .any(|(service, _)| !is_known(service));
        let is_ending_rollback = history.is_rollback
            && involved.clone().any(|facts| facts.history.as_ref() == Some(history));
        if has_candidate || is_ending_rollback {
            current
        } else {
            history.before().next().context("there is no earlier release to go back to; `weaver releases` shows those that can be named")?
        }
    };
    // The operator's certificate is from the present authority, and an older one may have leaked.
    Ok(Placement { authority: current.target.authority.clone(), ..deployed.target.clone() })
}

/// Fails unless the hosts that take part have a replica of every component.
pub(crate) fn check_rest_can_serve(target: &Placement, left_out: &BTreeSet<String>) -> Result<()> {
    let hosted_on = |is_left_out: bool| -> BTreeSet<String> {
        let hosts = target.hosts.iter().filter(|(host, _)| left_out.contains(*host) == is_left_out);
        let components = |node| match target.components.get(node) {
            Some(components) => components.iter().map(|name| format!("`{name}`")).collect(),
            None => vec![format!("node `{node}`")],
        };
        hosts.flat_map(|(_, nodes)| nodes).flat_map(components).collect()
    };
    let missing: Vec<String> = hosted_on(true).difference(&hosted_on(false)).cloned().collect();
    if !missing.is_empty() {
        let hosts = Vec::from_iter(left_out.iter().cloned()).join(", ");
        bail!(
            "without {hosts}, no host would run {}; give that to another host in the topology, and deploy",
            missing.join(", ")
        );
    }
    Ok(())
}

/// What the run will leave behind.
pub(crate) fn warnings(request: &Request) -> Vec<String> {
    let Some(old) = committed(request.facts.values()).map(|history| &history.current.target) else {
        return Vec::new();
    };
    let mut warnings = Vec::new();
    for (host, nodes) in &old.hosts {
        let staying = request.target.as_ref().map_or(&[][..], |target| target.nodes(host));
        for node in nodes.iter().filter(|node| !staying.contains(node)) {
            let has_moved = request
                .target
                .iter()
                .flat_map(|target| target.hosts.values())
                .flatten()
                .any(|n| n == node);
            match request.facts.get(host) {
                None => warnings.push(format!(
                    "{host} is no part of this run, so node `{node}` stays there; include {host} in a later run to remove it"
                )),
                Some(facts) if facts.has_state && has_moved => warnings.push(format!(
                    "node `{node}` leaves {host}, and the state directory does not go with it"
                )),
                Some(_) => {}
            }
        }
    }
    let has_steps = request
        .target
        .as_ref()
        .is_some_and(|target| target != old && !target.rollout.steps.is_empty());
    if has_steps
        && !request.is_rollback
        && request.facts.values().all(|facts| facts.figures.is_none())
    {
        warnings.push(
            "`steps` are skipped this time, since the running nodes cannot hand connections over"
                .to_owned(),
        );
    }
    warnings
}
