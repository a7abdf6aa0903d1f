//! `weaver status`.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use tokio::time::Instant;
use weavelet_wire::control::NodeStatus;
use weavelet_wire::handshake::State;
use weaver_topology::{Manifest, Topology, parse_duration, printable, short_name};

use crate::error::Exit;
use crate::output;
use crate::remote::{Fleet, Replica};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Wait this long for all replicas to be ready, such as 30s
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(fleet: Fleet, options: Options) -> Result<()> {
    let deadline = Instant::now() + options.wait.unwrap_or_default();
    let mut replicas = fleet.replicas().await;
    while !all_ready(&replicas) && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(100)).await;
        replicas = fleet.replicas().await;
    }
    if options.json {
        output::json(
            &json!({ "ready": all_ready(&replicas), "replicas": replicas.iter().map(as_json).collect::<Vec<_>>() }),
        )?;
    } else {
        show(&replicas, &fleet.topology);
    }
    if all_ready(&replicas) { Ok(()) } else { Err(Exit(1).into()) }
}

/// A node that cannot reach its peers cannot do its work either.
fn all_ready(replicas: &[Replica]) -> bool {
    let is_ready =
        |status: &NodeStatus| status.state == State::Ready && status.unreachable.is_empty();
    replicas
        .iter()
        .all(|replica| replica.contact.as_ref().is_ok_and(|contact| is_ready(&contact.status)))
}

pub(crate) fn as_json(replica: &Replica) -> Value {
    let mut json = match &replica.contact {
        Ok(contact) => json!(contact.status),
        Err(cause) => json!({ "node": replica.node, "state": "down", "error": cause }),
    };
    json["address"] = json!(replica.address);
    json["slot"] = json!(replica.slot);
    json
}

fn show(replicas: &[Replica], topology: &Topology) {
    let heading =
        ["NODE", "ADDRESS", "STATE", "ID", "BUILD", "PID", "UPTIME", "COMPONENTS", "LISTENERS"];
    let (mut rows, mut remarks) = (vec![heading.map(str::to_owned).to_vec()], Vec::new());
    for replica in replicas {
        let mut row = vec![replica.node.to_string(), replica.address.clone()];
        let label = replica.label(replicas);
        match &replica.contact {
            Ok(contact) => {
                row.extend(columns(&contact.status));
                let sick = contact
                    .status
                    .components
                    .iter()
                    .filter_map(|c| Some((short_name(&c.name), c.error.as_ref()?)));
                remarks.extend(
                    sick.map(|(name, error)| format!("{label}: `{name}` is unhealthy: {error}")),
                );
                remarks.extend(lacking(&contact.status, topology).map(|name| {
                    format!(
                        "{label} runs the app `{}` without `{name}`, which the topology gives it",
                        contact.status.identity.app
                    )
                }));
                let cut_off = contact.status.unreachable.iter();
                remarks.extend(cut_off.map(|p| {
                    format!("{label} cannot reach `{}` at {}: {}", p.node, p.address, p.reason)
                }));
            }
            Err(cause) => {
                row.push("down".to_owned());
                remarks.push(format!("{label} is down: {cause}"));
            }
        }
        rows.push(row);
    }
    output::write(&output::table(&rows));
    if !remarks.is_empty() {
        say!("\n{}", remarks.iter().map(|remark| printable(remark)).collect::<Vec<_>>().join("\n"));
    }
}

/// A component that the topology places on the node, and that the running process does not have.
fn lacking<'a>(status: &NodeStatus, topology: &'a Topology) -> Option<&'a str> {
    let hosted: Vec<&str> =
        status.components.iter().map(|component| component.name.as_str()).collect();
    let node = &topology.nodes[topology.find_node(status.identity.node.as_str()).ok()?];
    node.components
        .iter()
        .map(|name| name.as_str())
        .find(|name| Manifest::find_among(&hosted, name).is_err())
}

fn columns(status: &NodeStatus) -> [String; 7] {
    let components = status.components.iter().map(|component| match component.state {
        State::Ready => short_name(&component.name).to_owned(),
        state => format!("{}({state})", short_name(&component.name)),
    });
    let listeners =
        status.listeners.iter().map(|listener| format!("{}={}", listener.name, listener.address));
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_secs)).to_string();
    [
        format!("{}{}", status.state, if status.live { "" } else { " (standby)" }),
        status.identity.id.to_string(),
        status.build.clone(),
        status.pid.to_string(),
        uptime.split(' ').take(2).collect(),
        components.collect::<Vec<_>>().join(" "),
        listeners.collect::<Vec<_>>().join(" "),
    ]
}
