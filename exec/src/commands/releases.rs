//! `weaver releases`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use weaver_topology::printable;

use super::deploy::Hosts;
use crate::base::error::Exit;
use crate::base::output;
use crate::gate::Run;
use crate::hosts::controller::Listing;
use crate::hosts::order::committed;
use crate::hosts::state::Deployed;

/// Show what each host runs, and who has deployed what
///
/// It exits 1 if a host cannot be asked.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver releases weaver.toml topology.toml")]
pub(crate) struct Args {
    #[command(flatten)]
    hosts: Hosts,
}

pub(crate) fn run(Args { hosts }: Args) -> Result<()> {
    let listing = hosts.survey()?;
    let tables = [
        table(["HOST", "RELEASE", "NODES"], running(&listing)),
        table(["RELEASE", "IS"], releases(&listing)),
        table(["WHEN", "WHO", "WHAT", "HOW IT ENDED"], runs(&listing)),
    ];
    output::write(&Vec::from_iter(tables.into_iter().flatten()).join("\n"));
    let mut result = Ok(());
    for (host, cause) in
        listing.iter().filter_map(|(host, facts)| Some((host, facts.as_ref().err()?)))
    {
        note!("error: {} cannot be asked: {cause}", printable(host));
        result = Err(Exit(1).into());
    }
    result
}

/// `None` if there are no rows.
fn table<const N: usize>(heading: [&str; N], rows: Vec<[String; N]>) -> Option<String> {
    let rows: Vec<Vec<String>> =
        [heading.map(str::to_owned)].into_iter().chain(rows).map(Vec::from).collect();
    (rows.len() > 1).then(|| output::table(&rows))
}

fn running(listing: &Listing) -> Vec<[String; 3]> {
    let mut rows = Vec::new();
    for (host, facts) in listing {
        let Ok(facts) = facts else {
            rows.push([host.clone(), "unknown".to_owned(), String::new()]);
            continue;
        };
        let mut nodes = BTreeMap::<String, Vec<String>>::new();
        for (service, is_up) in &facts.services {
            let role = if facts.live.contains(&service.id.to_string()) { "" } else { " (standby)" };
            let state = if *is_up { "" } else { "(down)" };
            nodes
                .entry(format!("{}{role}", service.release))
                .or_default()
                .push(format!("{}{state}", service.node));
        }
        if nodes.is_empty() {
            rows.push([host.clone(), "none".to_owned(), String::new()]);
        }
        rows.extend(
            nodes.into_iter().map(|(release, nodes)| [host.clone(), release, nodes.join(" ")]),
        );
    }
    rows
}

fn releases(listing: &Listing) -> Vec<[String; 2]> {
    let Some(history) = committed(listing.values().flatten()) else { return Vec::new() };
    let row = |deployed: &Deployed, role: String| [deployed.target.release.clone(), role];
    let undone = history.undone().map(|undone| row(undone, "undone by a rollback".to_owned()));
    let before = history.before().zip(1..).map(|(deployed, n)| {
        row(deployed, format!("{} back", weaver_topology::count(n, "rollback")))
    });
    undone.into_iter().chain([row(&history.current, "current".to_owned())]).chain(before).collect()
}

/// Newest first. A host that was lost in a run does not know how it ended, so the others are asked too.
fn runs(listing: &Listing) -> Vec<[String; 4]> {
    let mut all: Vec<&Run> = listing.values().flatten().flat_map(|facts| &facts.runs).collect();
    all.reverse();
    all.sort_by_key(|run| (std::cmp::Reverse(run.began), run.outcome.is_none()));
    let mut seen = BTreeSet::new();
    all.retain(|run| seen.insert(&run.id));
    let row = |run: &&Run| {
        let outcome = run.outcome.clone().unwrap_or_else(|| "under way, or cut off".to_owned());
        let label = run.label.as_ref().map(|label| format!(" ({label})"));
        [run.began_at(), run.who.clone(), run.goal.clone() + &label.unwrap_or_default(), outcome]
    };
    all.iter().map(row).collect()
}
