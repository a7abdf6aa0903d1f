//! `weaver advise`.

mod out;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use weaver_topology::{Deployment, Report, count, parse_duration};

use super::args::Files;
use crate::app::Check;
use crate::base::output;
use crate::base::runtime::block_on;
use crate::fleet::advice::moves::{Move, Planner};
use crate::fleet::traffic::{Reading, Traffic};
use crate::fleet::{Access, Fleet};
use out::Out;

/// With fewer remote calls, or less CPU time, the estimates would be noise.
const LEAST_CALLS: f64 = 1000.0;
const LEAST_CPU_SECONDS: f64 = 0.2;
/// An app that spends more than this on remote calls does hardly anything else.
const DOUBTFUL_PERCENT: f64 = 75.0;

/// Say which components to move together, from the calls of a running deployment
///
/// It watches for a while, ranks the remote calls by their cost, and names the moves that would save most.
/// It changes nothing that runs.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  weaver advise weaver.toml topology.toml --nodes 3 --out better.toml"
)]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    /// How long to watch
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    window: Duration,
    /// Merge nodes until this many are left [default: only where it saves at least 2% of the CPU]
    #[arg(long, value_name = "N")]
    nodes: Option<NonZeroUsize>,
    /// Write the topology with those moves made, to another file
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

pub(crate) fn run(Args { files, window, nodes, out, json, access }: Args) -> Result<()> {
    let deployment = Check::default().deployment(&files.config, &files.topology)?;
    let out = out.map(|path| Out::prepare(&deployment, path)).transpose()?;
    let traffic = block_on(watch(Fleet::new(&files.topology, &access)?, &deployment, window))?;
    let mut planner = Planner::new(&deployment, &traffic);
    let wanted = nodes.map(NonZeroUsize::get);
    planner.plan(wanted);
    if json {
        output::json(&as_json(&deployment, &traffic, &planner))?;
    } else {
        show(&deployment, &traffic, &planner);
    }
    if wanted.is_some_and(|wanted| planner.nodes() > wanted) {
        bail!(
            "{} must stay apart, since a merger would move a listener, state or a task, change a node's `env`, or cost a replica or its routing; raise --nodes",
            count(planner.nodes(), "node")
        );
    }
    out.map_or(Ok(()), |out| out.write(&deployment, &planner.placement))
}

async fn watch(fleet: Fleet, deployment: &Deployment, window: Duration) -> Result<Traffic> {
    let replicas = fleet.replicas().await;
    for replica in &replicas {
        let node = &replica.node;
        let status = replica.contact.as_ref().map(|contact| &contact.status);
        let status = status.map_err(|cause| {
            anyhow::anyhow!("node `{node}` is down, so its calls would be missed: {cause}")
        })?;
        let written = &deployment.placement
            [deployment.topology.find_node(node.as_str()).map_err(Report::from)?];
        let mut running =
            status.components.iter().map(|component| deployment.manifest.find(&component.name));
        ensure!(
            running.len() == written.len()
                && running.all(|id| id.is_ok_and(|id| written.contains(&id))),
            "node `{node}` runs other components than the topology gives it; name the topology that is deployed"
        );
    }
    let first = Reading::take(&replicas).await;
    let shown = humantime::format_duration(window);
    note!("watching {} for {shown}", count(replicas.len(), "replica"));
    tokio::time::sleep(window).await;
    // A node closes a connection that has been idle for long.
    let last = Reading::take(&fleet.replicas().await).await;
    let is_whole = first.processes.len() == replicas.len()
        && first.processes.keys().all(|process| last.processes.contains_key(process));
    ensure!(is_whole, "a node has stopped while it was watched; try again");

    let traffic = Traffic::between(&first, &last);
    let calls = |flows: &mut dyn Iterator<Item = &crate::fleet::traffic::Flow>| {
        flows.fold(0.0, |sum, flow| sum + flow.calls) * traffic.seconds
    };
    let remote = calls(&mut traffic.remote());
    let all = calls(&mut traffic.flows.iter());
    let is_all_local = remote == 0.0 && all >= LEAST_CALLS;
    ensure!(
        is_all_local
            || remote >= LEAST_CALLS && traffic.cores * traffic.seconds >= LEAST_CPU_SECONDS,
        "too little traffic to advise on: {remote:.0} remote calls in {shown}, and {:.2} s of CPU time, where it takes {LEAST_CALLS} and {LEAST_CPU_SECONDS} s; give a longer --window, or ask at a busier time",
        traffic.cores * traffic.seconds
    );
    Ok(traffic)
}

fn names<'a>(deployment: &'a Deployment, step: &Move) -> (Vec<&'a str>, [&'a str; 2]) {
    let components = step.components.iter().map(|&id| deployment.manifest.label(id)).collect();
    (components, [step.from, step.to].map(|node| deployment.topology.nodes[node].name.as_str()))
}

fn saved_cores(planner: &Planner<'_>) -> f64 {
    planner.moves.iter().fold(0.0, |sum, step| sum + step.cores)
}

fn as_json(deployment: &Deployment, traffic: &Traffic, planner: &Planner<'_>) -> serde_json::Value {
    let moves = planner.moves.iter().map(|step| {
        let (components, [from, to]) = names(deployment, step);
        json!({ "components": components, "from": from, "to": to, "saved_cores": step.cores })
    });
    json!({
        "cores": traffic.cores, "saved_cores": saved_cores(planner),
        "edges": Vec::from_iter(traffic.remote()), "moves": Vec::from_iter(moves),
    })
}

fn show(deployment: &Deployment, traffic: &Traffic, planner: &Planner<'_>) {
    let heading = ["CALLER", "ON", "CALLS", "CALLS/S", "KB/S", "ADDED MS EACH", "CPU"];
    let rows = traffic.remote().map(|flow| {
        let cpu = traffic.percent(flow.cores);
        let kilobytes = flow.bytes / 1e3;
        let figures = [
            format!("{:.0}", flow.calls),
            format!("{kilobytes:.0}"),
            format!("{:.2}", flow.added_micros / 1e3),
            format!("{cpu:.1}%"),
        ];
        Vec::from_iter(
            [&flow.caller, &flow.node, &flow.component]
                .map(String::clone)
                .into_iter()
                .chain(figures),
        )
    });
    output::write(&output::table(&Vec::from_iter(
        [heading.map(str::to_owned).to_vec()].into_iter().chain(rows),
    )));
    if planner.moves.is_empty() {
        return say!("\nNo move that is allowed would save enough to be worth it.");
    }
    say!("\nMoves, in order, with the share of all CPU that each should save:");
    for step in &planner.moves {
        let (components, [from, to]) = names(deployment, step);
        say!(
            "{:6.1}%  {} from `{from}` to `{to}`",
            traffic.percent(step.cores),
            components.join(", ")
        );
    }
    let saved = saved_cores(planner);
    let nodes = count(planner.nodes(), "node");
    say!(
        "\nOn {nodes}, it should use about {:.0}% less CPU: {:.2} cores, not {:.2}.",
        traffic.percent(saved),
        traffic.cores - saved,
        traffic.cores
    );
    if traffic.percent(saved) > DOUBTFUL_PERCENT {
        say!(
            "Take that as the most it can be: with so large a share, some of your own work was probably counted as the cost of calls."
        );
    }
}
