//! `weaver check`.

use anyhow::Result;
use serde_json::json;
use weaver_topology::{EXIT_CONFIG, Report, count};

use crate::app::Check;
use crate::base::error::Exit;
use crate::base::output;
use crate::commands::args::{Files, OverrideArgs};

/// Report every mistake in the two files, and start nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver check weaver.toml topology.toml")]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    overrides: OverrideArgs,
    /// Do not require keys and secrets to be on this machine
    #[arg(long)]
    no_private_files: bool,
    /// Print the problems as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(Args { files, overrides, no_private_files, json }: Args) -> Result<()> {
    let check = Check {
        overrides: overrides.of_topology(),
        binary: overrides.binary.as_deref(),
        flags: overrides.set.flags.clone(),
        private_files: !no_private_files,
        unprivileged: false,
    };
    if json {
        let mut report = Report::default();
        let deployment = check.apply(&files.config, &files.topology, &mut report);
        let tasks = deployment.iter().flat_map(|deployment| {
            deployment.manifest.release_tasks().map(|task| {
                let node = &deployment.topology.nodes[deployment.node_of_task(task)];
                json!({ "name": deployment.manifest.tasks[task].name, "node": node.name.value })
            })
        });
        let (tasks, problems): (Vec<_>, _) = (tasks.collect(), report.problems());
        output::json(
            &json!({ "ok": !report.has_errors(), "problems": problems, "release_tasks": tasks }),
        )?;
        return if report.has_errors() { Err(Exit(EXIT_CONFIG).into()) } else { Ok(()) };
    }
    let deployment = check.deployment(&files.config, &files.topology)?;
    let components = count(deployment.manifest.components.len(), "component");
    say!("ok: {components} on {}", count(deployment.topology.nodes.len(), "node"));
    Ok(())
}
