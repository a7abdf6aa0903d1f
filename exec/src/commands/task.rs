//! `weaver task`.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::Result;
use weaver_topology::launch::{NodeLaunch, TaskLaunch};
use weaver_topology::{Report, SshHost, printable, suggest};

use crate::app::{App, Check};
use crate::base::error::{Exit, checked};
use crate::commands::args::{Files, OverrideArgs};
use crate::fleet::{Access, Detour, Fleet, NodeInstance};
use crate::hosts::agent::Agents;

/// Run one of the app's tasks against the running deployment, here or on a host
///
/// Only what the task's parameters need is started. Its calls go to the live release, under the
/// operator's certificate. Its output and its exit code are this command's.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver task weaver.toml topology.toml reindex -- --since 2026")]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    overrides: OverrideArgs,
    #[command(flatten)]
    detour: Detour,
    /// Run it on this host, from the live release and in a node's sandbox
    #[arg(long, value_name = "HOST", conflicts_with_all = ["id", "slot", "tls_dir", "binary", "flags", "kube"])]
    on: Option<SshHost>,
    /// With --on: the `weaver` to run on the host [default: this one]
    #[arg(long, value_name = "PATH", requires = "on")]
    cli: Option<PathBuf>,
    /// On a host: the node in whose place it runs
    #[arg(long, hide = true)]
    node: Option<String>,
    #[arg(long, hide = true)]
    supervised: bool,
}

#[derive(clap::Args)]
pub(crate) struct Which {
    /// The task; `weaver describe` lists them
    name: String,
    /// What the task gets as its `TaskArgs`
    #[arg(last = true)]
    args: Vec<String>,
}

pub(crate) fn against(config: PathBuf, topology: PathBuf, which: Which) -> Result<()> {
    run(Args {
        files: Files { config, topology },
        which,
        overrides: OverrideArgs::default(),
        detour: Detour::default(),
        on: None,
        cli: None,
        node: None,
        supervised: false,
    })
}

pub(crate) fn run(
    Args { files, which: Which { name, args }, overrides, detour, on, cli, node, supervised }: Args,
) -> Result<()> {
    if let Some(host) = on {
        let agents = Agents::new(&files.config, &files.topology, cli, "task")?;
        return crate::hosts::task::run(&agents, &host, name, args);
    }
    let binary = overrides.binary.as_deref();
    let mut check = Check {
        overrides: overrides.of_topology(),
        binary,
        flags: overrides.set.flags.clone(),
        ..Check::default()
    };
    // The app shows the warnings.
    let mut report = Report::default();
    let deployment = check.apply(&files.config, &files.topology, &mut report);
    let deployment = deployment.filter(|_| !report.has_errors()).ok_or(report)?;
    let tasks = &deployment.manifest.tasks;
    let Some(task) = tasks.iter().position(|task| task.name == name) else {
        let names = tasks.iter().map(|task| &task.name);
        let hint = if tasks.is_empty() {
            "add one with `App::task`".to_owned()
        } else {
            suggest(&name, names)
        };
        note!("error: the app has no task `{}`; {hint}", printable(&name));
        return Err(Exit(2).into());
    };

    let mut tunnels = Vec::new();
    let runtime = crate::base::runtime::new()?;
    let fleet = (!tasks[task].dependencies.is_empty())
        .then(|| Fleet::new(&files.topology, &Access::of(&check.overrides, detour)))
        .transpose()?;
    if let Some(fleet) = &fleet {
        let replicas = runtime.block_on(fleet.replicas());
        let up = replicas.iter().filter_map(|replica| Some((replica.slot, replica.status()?)));
        let Some((slot, status)) = up.min_by_key(|(_, status)| !status.live) else {
            replicas.iter().for_each(|replica: &NodeInstance| {
                replica.warn(replica.contact.as_ref().err().map_or("", |e| e))
            });
            anyhow::bail!("the task `{name}` calls components, but no node is up");
        };
        check.overrides.id = Some(status.identity.id.clone());
        check.overrides.slot = Some(slot).filter(|&slot| slot != Default::default());
        check.overrides.tls_dir = status
            .certificate
            .map(|_| std::path::absolute(&fleet.topology.tls_dir.0))
            .transpose()?;
        let reached = replicas.iter().filter(|_| fleet.has_tunnels());
        tunnels.extend(reached.filter_map(|instance| {
            Some((instance.node.to_string(), instance.contact.as_ref().ok()?.address))
        }));
    }

    let node =
        node.map(|name| deployment.topology.find_node(&name)).transpose().map_err(Report::from)?;
    let node = &deployment.topology.nodes[node.unwrap_or_else(|| deployment.node_of_task(task))];
    let launch = NodeLaunch {
        tunnels,
        topology: files.topology,
        name: node.name.to_string(),
        overrides: check.overrides,
        supervised,
        task: Some(TaskLaunch { name, args }),
        ..NodeLaunch::default()
    };
    checked(|report| {
        let app = App::read(&files.config, binary, overrides.set.layers(), report)?;
        let mut command = app.command(Some((launch, &node.env)), true, report)?;
        let kept =
            fleet.iter().try_for_each(|fleet| runtime.block_on(fleet.keep_tunnels_across_exec()));
        let error = kept.map_or_else(|error| error, |()| command.exec());
        report.add(app.cannot_start(&error));
        None
    })
}
