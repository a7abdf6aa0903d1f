//! Keeps a run to the hosts of its own deployment, and says why it refuses the others.

use anyhow::{Result, ensure};

use super::Job;
use super::roster::{Contact, Roster};
use crate::hosts::division::Division;
use crate::hosts::order::{Facts, committed};
use crate::hosts::owner::{Identity, Match, Owner};

/// The surveyed hosts. One that is another deployment's is left alone from now on, and fails the run if
/// the operator has meant it.
pub(super) fn divide(job: &Job, roster: &mut Roster, identity: &Identity) -> Result<Division> {
    let is_named = |host: &str| !roster.members[&roster.address(host)].nodes.is_empty();
    let division = identity.divide(roster.facts()?, job.is_deploy(), is_named);
    let mut causes = Vec::new();
    for (host, facts) in &division.foreign {
        let Some(member) = roster.surveyed(host) else { continue };
        let is_meant = job.topology.is_none() || !member.nodes.is_empty();
        let owner =
            facts.owner.as_ref().filter(|_| is_meant && (job.is_deploy() || facts.is_occupied()));
        causes.extend(owner.map(|owner| refusal(job, identity, host, owner)));
        member.contact = Contact::Foreign;
    }
    for (host, facts) in division.own.iter().filter(|_| job.is_deploy() && !identity.adopts) {
        if !facts.rendered.is_empty() {
            causes.push(format!(
                "{host} has units of this app that no deploy has made: {}.\nTo take the site and its state over from them, {}.",
                facts.rendered.join(", "),
                job.switch("adopt")
            ));
        }
    }
    let gains_environment = |facts: &Facts| {
        facts.owner.as_ref().is_some_and(|owner| owner.environment != identity.owner.environment)
    };
    let history = committed(division.own.values().filter(|facts| gains_environment(facts)));
    for host in history.iter().flat_map(|history| history.current.target.hosts.keys()) {
        if division.own.get(host).is_some_and(|facts| facts.history.is_none()) {
            causes.push(format!(
                "the deployment that is being adopted has nodes on {host}, but none there has a port of this topology.\n\
                 Add the `environment` in a deploy that changes nothing else."
            ));
        }
    }
    ensure!(causes.is_empty(), "{}\nNothing that is running has been touched.", causes.join("\n"));
    Ok(division)
}

/// Why a run stops at a host that is `owner`'s.
pub(super) fn refusal(job: &Job, identity: &Identity, host: &str, owner: &Owner) -> String {
    let adopt = format!("deploy it once, and {}", job.switch("adopt"));
    let remedy = if job.topology.is_none() {
        "The hosts have several deployments of the app, so name the topology of the one that is meant.".to_owned()
    } else if identity.adopts {
        format!(
            "That is not the deployment of the other hosts. Take {host} out of one of the two topologies."
        )
    } else if identity.owner.compare(owner) == Match::Same {
        format!(
            "That topology has the same name, but no port in common with this one. If this is another deployment, give it an `environment` of its own. If it is the same, {adopt}."
        )
    } else if identity.owner.environment.is_some() && owner.environment.is_none() {
        format!(
            "If this is that deployment, which has been given an `environment`, {adopt}. If it is another, give it an id and ports of its own."
        )
    } else {
        format!(
            "To run a second deployment beside that one, give its topology an `environment` of its own. If the file was only renamed, {adopt}. \
             A host is free for another deployment once it is retired or removed, and its state in /var/lib/weaver is gone."
        )
    };
    format!("{host} belongs to {owner}, and this run is for {}.\n{remedy}", identity.owner)
}
