//! Which release a run aims at, whether it can, and what the operator should know first.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};

use super::Request;
use crate::gate::Run;
use crate::hosts::order::{Facts, committed};
use crate::hosts::state::{Deployed, Placement, Service};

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
        // A run that commits makes the generation at least the time at which it began.
        let is_cut_off = |run: &Run| !run.is_rollback && run.began > current.generation;
        let has_candidate =
            has_candidate || involved.clone().filter_map(|facts| facts.runs.last()).any(is_cut_off);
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

/// What the operator should know, though the run loses nothing by it.
pub(crate) fn warnings(request: &Request) -> Vec<String> {
    let mut warnings = Vec::new();
    for (host, facts) in request.facts.iter().filter(|_| request.target.is_some()) {
        warnings.extend(facts.former_state.iter().map(|dir| {
            format!(
                "on {host} the app starts with no state, and does not use what it has in {} under another name",
                dir.display()
            )
        }));
    }
    let Some(old) = committed(request.facts.values()).map(|history| &history.current.target) else {
        return warnings;
    };
    for (host, nodes) in old.hosts.iter().filter(|(host, _)| !request.facts.contains_key(*host)) {
        let staying = request.target.as_ref().map_or(&[][..], |target| target.nodes(host));
        let leaving = nodes.iter().filter(|node| !staying.contains(node));
        if request.left_out.contains(host) || request.target.is_some() {
            warnings.extend(leaving.map(|node| {
                format!("{host} is no part of this run, so node `{node}` stays there; include {host} in a later run to remove it")
            }));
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
            "`steps` are skipped this time, since no node of the live release answers".to_owned(),
        );
    }
    warnings
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    fn placement(release: &str, carts_on: &str) -> serde_json::Value {
        let mut components = json!({ "front": ["Main"], "orders": ["Checkout"] });
        components[carts_on] = json!([components[carts_on][0], "Carts"]);
        json!({
            "release": release, "topology_id": "v1", "authority": "ca", "watch_millis": 0,
            "hosts": { "h1": ["front"], "h2": ["orders"] }, "components": components,
            "id": release, "slot": "a", "generation": 100,
        })
    }

    /// Of a host that went from `b` to `c`, and on which a later run has been cut off.
    fn facts(run: Run) -> BTreeMap<String, Facts> {
        let history = json!({ "current": placement("c", "orders"), "previous": placement("b", "orders"), "is_rollback": false });
        let history = from_value(history).ok();
        [(
            "h2".to_owned(),
            Facts {
                history,
                unfinished: true,
                has_state: true,
                runs: vec![run],
                ..Facts::default()
            },
        )]
        .into()
    }

    #[test]
    fn a_rollback_only_undoes_a_deploy_that_was_cut_off_even_if_that_was_of_a_known_release() {
        let target = |began, is_rollback| {
            rollback_target(&facts(Run { began, is_rollback, ..Run::begin("") }), None)
                .unwrap()
                .release
        };
        assert_eq!([target(200, false), target(200, true), target(100, false)], ["c", "b", "b"]);
    }

    #[test]
    fn a_component_that_moves_to_another_node_needs_the_atomic_strategy() {
        let mut request = Request {
            target: from_value(placement("d", "front")).ok(),
            is_rollback: false,
            options: Default::default(),
            facts: facts(Run::begin("")),
            unclaimed: BTreeMap::new(),
            left_out: BTreeSet::new(),
            now: 200,
        };
        request.options.strategy = crate::gate::Strategy::Rolling;
        let refusal = super::super::plan(&request).err().unwrap().to_string();
        assert!(refusal.starts_with("`Carts` moves away from node `orders`"), "{refusal}");
    }
}
