//! `weaver log-level`.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use weavelet_wire::operator::control::ChangeLogFilter;
use weaver_topology::{Report, count, parse_duration};

use crate::base::error::Exit;
use crate::fleet::{Fleet, TIMEOUT};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to add to the nodes' own RUST_LOG, such as `debug` or `shop::cart=trace`
    #[arg(value_parser = filter)]
    filter: String,
    /// How long until they go back to their own; 0s ends an earlier change
    #[arg(long = "for", value_name = "TIME", default_value = "10m", value_parser = parse_duration)]
    time: Duration,
    /// Only this node
    #[arg(long)]
    node: Option<String>,
}

/// A node would take a misspelt level for the name of a module.
fn filter(text: &str) -> Result<String, String> {
    const LEVELS: [&str; 6] = ["off", "error", "warn", "info", "debug", "trace"];
    for directive in text.split(',').filter(|_| !text.contains('[')) {
        let level = directive.rsplit('=').next().unwrap_or_default().to_lowercase();
        if !LEVELS.contains(&&*level) {
            return Err(format!(
                "`{level}` is not a level; {}",
                weaver_topology::suggest(&level, LEVELS)
            ));
        }
    }
    Ok(text.to_owned())
}

pub(crate) async fn run(fleet: Fleet, Options { filter, time, node }: Options) -> Result<()> {
    node.as_ref().map(|node| fleet.topology.find_node(node)).transpose().map_err(Report::from)?;
    let mut replicas = fleet.replicas().await;
    replicas.retain(|replica| node.as_ref().is_none_or(|node| node == replica.node.as_str()));
    let request = ChangeLogFilter { filter, millis: time.as_millis() as u64 };
    let answers = join_all(replicas.iter().map(|replica| replica.ask(&request, TIMEOUT))).await;
    let changed = replicas
        .iter()
        .zip(answers)
        .filter_map(|(replica, answer)| answer.map_err(|cause| replica.warn(&cause)).ok())
        .count();
    match count(changed, "replica") {
        _ if changed == 0 => anyhow::bail!("no node has changed its filter"),
        changed if time.is_zero() => say!("back to their own filter: {changed}"),
        changed => say!("changed on {changed}, for {}", humantime::format_duration(time)),
    }
    if changed == replicas.len() { Ok(()) } else { Err(Exit(1).into()) }
}
