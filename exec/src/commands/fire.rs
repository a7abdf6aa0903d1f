//! `weaver fire`.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use weavelet_wire::operator::control::{Fire, NodeStatus, RunStatus};
use weaver_topology::{printable, short_name, suggest};

use crate::fleet::Fleet;

const LONGEST_ROUND: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The schedule, as `weaver status` names it: Component.schedule
    schedule: String,
}

pub(crate) async fn run(fleet: Fleet, Options { schedule }: Options) -> Result<()> {
    let replicas = fleet.replicas().await;
    let running = replicas.iter().filter_map(|replica| Some((replica, replica.status()?)));
    let has_it = |status: &NodeStatus| status.schedules.iter().any(|known| known.name == schedule);
    let owner = short_name(schedule.rsplit_once('.').map_or("", |(component, _)| component));
    let has_begun = |status: &NodeStatus| {
        let mut owners =
            status.components.iter().filter(|component| short_name(&component.name) == owner);
        owners.all(|component| {
            !matches!(component.run, Some(RunStatus::Waiting { .. } | RunStatus::Standby))
        })
    };
    let fitting = running.clone().filter(|(_, status)| has_it(status));
    let Some((replica, status)) = fitting.min_by_key(|(_, status)| !has_begun(status)) else {
        for replica in &replicas {
            replica.contact.as_ref().err().inspect(|cause| replica.warn(cause));
        }
        let known = running.flat_map(|(_, status)| &status.schedules);
        let known = Vec::from_iter(known.map(|known| known.name.as_str()));
        ensure!(!known.is_empty(), "no running node has a schedule");
        bail!(
            "no running node has the schedule `{}`; {}",
            printable(&schedule),
            suggest(&schedule, known)
        );
    };
    ensure!(
        has_begun(status),
        "the `run` of `{owner}` on node `{}` has not begun; see `weaver status`",
        replica.node
    );
    note!(
        "waiting for a round of `{schedule}` on node `{}`; Ctrl-C leaves it running",
        replica.node
    );
    let fired = replica.ask(&Fire { schedule: schedule.clone() }, LONGEST_ROUND).await;
    fired.map_err(|cause| anyhow!("the round was not seen to finish: {cause}"))?;
    say!("the round has finished");
    Ok(())
}
