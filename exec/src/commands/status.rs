//! `weaver status`.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use tokio::time::Instant;
use weavelet_wire::operator::control::{
    Concern, LeaseStatus, ListenerStatus, NodeStatus, RunStatus, ScheduleStatus,
};
use weavelet_wire::operator::rollout::Standing;
use weavelet_wire::peer::handshake::{Identity, State};
use weavelet_wire::transport::lifetime::{Lifetime, show as show_time};
use weaver_topology::{
    DeploymentId, Manifest, NodeName, Topology, parse_duration, printable, short_name,
};

use crate::base::error::Exit;
use crate::base::output;
use crate::fleet::{Fleet, NodeInstance};

/// A singleton may have to wait this long for its predecessor to stop.
const LONGEST_WAIT_SECS: u64 = 30;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Wait this long for all replicas to be ready, such as 30s
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A deployment at one moment.
struct View {
    live: Vec<NodeInstance>,
    /// The nodes of another release, during a rollout or after one that went wrong.
    others: Vec<NodeInstance>,
    /// What is wrong with the releases that run, and with their singletons.
    faults: BTreeSet<String>,
}

pub(crate) async fn run(fleet: Fleet, options: Options) -> Result<()> {
    let deadline = Instant::now() + options.wait.unwrap_or_default();
    let mut view = View::of(&fleet).await;
    while !view.is_well() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(100)).await;
        view = View::of(&fleet).await;
    }
    if let Some(warning) = fleet.certificate().and_then(Lifetime::warning) {
        note!("warning: the operator's certificate {warning}");
    }
    if options.json {
        let [live, others] =
            [&view.live, &view.others].map(|all| all.iter().map(as_json).collect::<Vec<_>>());
        output::json(
            &json!({ "ready": view.is_well(), "replicas": live, "other_slot": others, "faults": view.faults }),
        )?;
    } else {
        show(&view, &fleet.topology);
    }
    if view.is_well() { Ok(()) } else { Err(Exit(1).into()) }
}

impl View {
    async fn of(fleet: &Fleet) -> Self {
        let live = fleet.replicas().await;
        let others = fleet.other_slot(&live).await;
        let statuses: Vec<&NodeStatus> =
            live.iter().chain(&others).filter_map(NodeInstance::status).collect();
        Self { faults: faults(&statuses), live, others }
    }

    fn is_well(&self) -> bool {
        all_ready(&self.live) && self.faults.is_empty()
    }
}

fn faults(statuses: &[&NodeStatus]) -> BTreeSet<String> {
    let replaced = |node: &NodeName, host: &str, id: &DeploymentId| {
        format!(
            "node `{node}` on {host} still runs {id}, which has been replaced; deploy again, with that host"
        )
    };
    let mut faults = BTreeSet::new();
    for status in statuses {
        let Identity { node, id, .. } = &status.identity;
        faults.extend(match status.standing {
            Some(Standing::Replaced) => Some(replaced(node, &status.hostname, id)),
            Some(Standing::Abandoned) => Some(format!(
                "a rollout was abandoned, and has left {id} running; deploy again, or roll back"
            )),
            _ => None,
        });
        faults.extend(
            status
                .outdated
                .iter()
                .map(|node| replaced(&node.node, &node.hostname, &node.committed.id)),
        );
    }
    let is_rolling_out = statuses
        .iter()
        .any(|status| matches!(status.standing, Some(Standing::OnTrial | Standing::Outgoing)));
    for status in statuses.iter().filter(|status| status.live) {
        let node = &status.identity.node;
        faults.extend(status.components.iter().filter_map(|component| match component.run? {
            RunStatus::Waiting { secs: secs @ LONGEST_WAIT_SECS.. } if !is_rolling_out => Some(format!(
                "{node}: the `run` of `{}` has waited for {secs}s; stop the other process that runs it on {}, or finish the rollout that moves it",
                short_name(&component.name),
                status.hostname
            )),
            _ => None,
        }));
        if status.concerns.contains(&Concern::CrashLoop) {
            faults.insert(format!(
                "{node} keeps crashing on {}, {} times so far; `weaver logs --since 1h` has its last words",
                status.hostname, status.restarts
            ));
        }
        let overdue = status.schedules.iter().filter(|schedule| schedule.is_overdue);
        faults.extend(overdue.map(|ScheduleStatus { name, .. }| {
            format!("{node}: a round of `{name}` has lasted for over an hour, and holds up the next; if its task has died, restart the node")
        }));
        faults.extend(status.schedules.iter().filter_map(|ScheduleStatus { name, cut, .. }| {
            let due = show_time((*cut)?);
            Some(format!("{node}: the round of `{name}` that was due at {due} was cut short; `weaver fire` runs one now"))
        }));
    }
    faults.extend(lease_faults(statuses, is_rolling_out));
    let ids: BTreeSet<&str> = statuses
        .iter()
        .filter(|status| status.live)
        .map(|status| status.identity.id.as_str())
        .collect();
    if ids.len() > 1 && !is_rolling_out {
        faults.insert(format!(
            "the ids are mixed, and nodes call only their own: {}",
            Vec::from_iter(ids).join(", ")
        ));
    }
    faults
}

fn lease_faults(statuses: &[&NodeStatus], is_rolling_out: bool) -> Vec<String> {
    let components = statuses.iter().flat_map(|status| &status.components);
    let leases = components
        .filter_map(|component| Some((short_name(&component.name), component.lease.as_ref()?)));
    let is_held = |name| leases.clone().any(|(other, lease)| other == name && lease.term.is_some());
    let fault = |(name, lease): (_, &LeaseStatus)| match &lease.error {
        Some(error) => Some(format!("the lease of `{name}` cannot be had: {error}")),
        None if is_held(name) || is_rolling_out => None,
        None => Some(format!(
            "no replica that answers holds the lease of `{name}`; one takes it within 15s"
        )),
    };
    leases.clone().filter_map(fault).collect()
}

/// A node that cannot reach its peers cannot do its work either.
fn all_ready(replicas: &[NodeInstance]) -> bool {
    let is_ready =
        |status: &NodeStatus| status.state == State::Ready && status.unreachable.is_empty();
    replicas.iter().all(|replica| replica.status().is_some_and(is_ready))
}

pub(crate) fn as_json(replica: &NodeInstance) -> Value {
    let mut json = match &replica.contact {
        Ok(contact) => json!(contact.status),
        Err(cause) => json!({ "node": replica.node, "state": "down", "error": cause }),
    };
    json.as_object_mut().map(|fields| fields.remove("report"));
    // Scripts find this key even where there is no certificate.
    let keep_expiry =
        |holder: &mut Value| holder["certificate_expires"] = holder["certificate_expires"].take();
    if let Some(listeners) = json.get_mut("listeners").and_then(Value::as_array_mut) {
        listeners.iter_mut().for_each(keep_expiry);
        keep_expiry(&mut json);
    }
    json["address"] = json!(replica.address);
    json["slot"] = json!(replica.slot);
    json
}

fn show(view: &View, topology: &Topology) {
    let replicas = &[view.live.as_slice(), &view.others].concat();
    let heading = [
        "NODE",
        "ADDRESS",
        "STATE",
        "ID",
        "BUILD",
        "PID",
        "UPTIME",
        "COMPONENTS",
        "LISTENERS",
        "RUNS",
        "RESTARTS",
        "MEMORY",
    ];
    let mut rows = vec![heading.map(str::to_owned).to_vec()];
    let mut remarks = Vec::new();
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
                remarks.extend(contact.status.components.iter().filter_map(|component| {
                    let term = component.lease.as_ref()?.term?;
                    Some(format!(
                        "{label} holds the lease of `{}`, in term {term}",
                        short_name(&component.name)
                    ))
                }));
                let expiry = contact.status.certificate.and_then(Lifetime::warning);
                remarks.extend(expiry.map(|warning| format!("{label}: its certificate {warning}")));
                if contact.status.concerns.contains(&Concern::Disk) {
                    remarks.push(format!("{label} has little room left for its state directory"));
                }
                remarks.extend(contact.status.foreign_file.iter().map(|name| {
                    format!("{label} cannot write `{name}` in its state directory, since that is another user's; `weaver restore` sets the owner")
                }));
                let listeners = contact.status.listeners.iter().flat_map(describe_listener);
                let schedules = contact.status.schedules.iter().map(describe_schedule);
                remarks
                    .extend(listeners.chain(schedules).map(|remark| format!("{label}: {remark}")));
                remarks.extend(contact.status.ejected.iter().map(|out| {
                    format!(
                        "{label} has ejected `{}` on `{}` at {}: {}",
                        short_name(&out.component),
                        out.node,
                        out.address,
                        out.reason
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
    remarks.extend(view.faults.iter().cloned());
    output::write(&output::table(&rows));
    if !remarks.is_empty() {
        say!("\n{}", remarks.iter().map(|remark| printable(remark)).collect::<Vec<_>>().join("\n"));
    }
}

/// What there is to say of a listener, beyond its address.
fn describe_listener(listener: &ListenerStatus) -> impl Iterator<Item = String> {
    let ListenerStatus { name, error, names, acme_error, certificate, .. } = listener;
    let served = certificate.map(|lifetime| {
        let names =
            if names.is_empty() { String::new() } else { format!(" for {}", names.join(", ")) };
        format!("listener `{name}` has a certificate{names} until {}", show_time(lifetime.ends))
    });
    let failure = match (error, acme_error) {
        (Some(cause), _) => Some(format!("listener `{name}` cannot accept: {cause}")),
        (None, Some(cause)) => {
            Some(format!("listener `{name}` cannot renew its certificate: {cause}"))
        }
        (None, None) => None,
    };
    let expiry = certificate.and_then(|lifetime| lifetime.listener_warning(name));
    [served, expiry, failure].into_iter().flatten()
}

fn describe_schedule(
    ScheduleStatus { name, cron, last, next, under_way, .. }: &ScheduleStatus,
) -> String {
    let last = match (*under_way, *last) {
        (Some(due), _) => format!("is in the round that was due at {}", show_time(due)),
        (None, Some(due)) => format!("was last due at {}", show_time(due)),
        (None, None) => "has not been due yet".to_owned(),
    };
    let next = next.map(|next| format!(", and is next due at {}", show_time(next)));
    format!("`{name}` ({cron}) {last}{}", next.unwrap_or_default())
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

fn columns(status: &NodeStatus) -> [String; 10] {
    let components = status.components.iter().map(|component| match component.state {
        State::Ready => short_name(&component.name).to_owned(),
        state => format!("{}({state})", short_name(&component.name)),
    });
    let listeners =
        status.listeners.iter().map(|listener| format!("{}={}", listener.name, listener.address));
    let runs = status.components.iter().filter_map(|component| {
        let state = match component.run? {
            RunStatus::Waiting { .. } => "(waiting)",
            RunStatus::Standby => "(standby)",
            RunStatus::Running => "",
            RunStatus::Ended => "(ended)",
        };
        Some(format!("{}{state}", short_name(&component.name)))
    });
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_secs)).to_string();
    let role = match status.standing {
        Some(Standing::OnTrial) => " (on trial)",
        Some(Standing::Outgoing) => " (outgoing)",
        Some(Standing::Abandoned) => " (abandoned)",
        Some(Standing::Replaced) => " (replaced)",
        _ if status.live => "",
        _ => " (standby)",
    };
    [
        format!("{}{role}", status.state),
        status.identity.id.to_string(),
        status.build.clone(),
        status.pid.to_string(),
        uptime.split(' ').take(2).collect(),
        components.collect::<Vec<_>>().join(" "),
        listeners.collect::<Vec<_>>().join(" "),
        runs.collect::<Vec<_>>().join(" "),
        status.restarts.to_string(),
        status
            .memory_bytes
            .map(|bytes| format!("{}MiB", bytes.div_ceil(1 << 20)))
            .unwrap_or_default(),
    ]
}
