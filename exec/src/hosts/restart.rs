//! Restarts the nodes of the committed release, one replica at a time.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail};
use weaver_topology::Report;

use super::agent::Agents;
use super::controller::Listing;
use super::operation::Operation;
use super::order::committed;

/// With `only`, just the replicas of that node.
pub(crate) fn run(agents: &Agents, listing: &Listing, only: Option<&str>) -> Result<()> {
    only.map(|name| agents.topology.find_node(name)).transpose().map_err(Report::from)?;
    let history = committed(listing.values().flatten());
    let current =
        &history.context("no host that can be asked has a release; deploy first")?.current;
    let is_wanted = |node: &str| only.is_none_or(|only| only == node);
    let mut replicas = Vec::new();
    let mut missed = Vec::new();
    for (host, facts) in listing {
        match facts {
            Ok(facts) => {
                replicas.extend(facts.services.iter().map(|(service, _)| (host, service)).filter(
                    |(_, service)| current.matches(service) && is_wanted(service.node.as_str()),
                ))
            }
            Err(cause)
                if current.target.nodes(host).iter().any(|node| is_wanted(node.as_str())) =>
            {
                missed.push(format!("{host} cannot be asked, and was left out: {cause}"));
            }
            Err(_) => {}
        }
    }
    // A node that has been stopped is of no use until those that it calls are back.
    replicas.sort_by_key(|(_, service)| Reverse(service.order));
    for (host, service) in &replicas {
        let node = &service.node;
        let restart =
            || agents.named(host, &current.target)?.ask(Operation::Restart(vec![node.clone()]));
        restart()
            .with_context(|| format!("no further replica is restarted after `{node}` on {host}"))?;
        say!("{host}: `{node}` has restarted");
    }
    match missed[..] {
        [] if replicas.is_empty() => bail!("the live release has no such node"),
        [] => Ok(()),
        _ => bail!(missed.join("\n")),
    }
}
