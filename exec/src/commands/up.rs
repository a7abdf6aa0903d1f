//! `weaver up`.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::Path;

use anyhow::Result;
use command_fds::CommandFdExt;
use weaver_topology::Deployment;

use super::args::Files;
use crate::app::Check;
use crate::supervisor::{Console, Supervised, supervise};

/// Run all nodes in the foreground
///
/// A node that crashes is restarted. Ctrl-C stops them all, callers first, and none outlives this
/// command, even if it is killed.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver up weaver.toml topology.toml\n  weaver up --ssh weaver.toml topology.toml"
)]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    /// Run each node on its hosts, over ssh, with mutual TLS
    #[arg(long)]
    ssh: bool,
    /// With --ssh: the `weaver` to run on the hosts [default: this one]
    #[arg(long, value_name = "PATH", requires = "ssh")]
    cli: Option<std::path::PathBuf>,
}

pub(crate) fn run(Args { files, ssh, cli }: Args) -> Result<()> {
    if ssh {
        return crate::ssh::up(&files.config, &files.topology, cli, true, None);
    }
    let deployment = Check { private_files: true, ..Check::default() }
        .deployment(&files.config, &files.topology)?;
    here(&deployment, &BTreeMap::new(), None)
}

/// Runs every node on this machine. The replicas of a listener in `shared` all accept from it.
pub(crate) fn here(
    deployment: &Deployment,
    shared: &BTreeMap<String, TcpListener>,
    log_dir: Option<&Path>,
) -> Result<()> {
    let weaver = std::env::current_exe()?;
    let files = [deployment.config.path(), deployment.topology.path()];
    let supervised = |verb: &str| {
        let mut command = std::process::Command::new(&weaver);
        command.args([verb, "--supervised"]);
        command
    };
    let task = |task: usize| {
        let name = &deployment.manifest.tasks[task].name;
        let command = Box::new(move || {
            let mut command = supervised("task");
            // `--` means something else here, so no path may look like a flag.
            command.args(files.map(|path| Path::new(".").join(path))).arg(name);
            Ok(command)
        });
        Supervised { label: name.clone(), remote: None, secure: Vec::new(), order: 0, command }
    };
    let tasks: Vec<Supervised<'_>> = deployment.manifest.release_tasks().map(task).collect();
    let member = |(node, order): (&weaver_topology::Node, usize)| {
        let name = node.name.value.to_string();
        let sockets: Vec<_> = node
            .listeners
            .iter()
            .filter_map(|(name, _)| shared.get_key_value(&name.value))
            .collect();
        Supervised {
            label: name.clone(),
            remote: None,
            secure: node.listener_tls.keys().cloned().collect(),
            order,
            command: Box::new(move || {
                let mut command = supervised("exec");
                let mut descriptors = Vec::new();
                for (child_fd, (name, socket)) in (100..).zip(&sockets) {
                    command.arg(format!("--socket={name}={child_fd}"));
                    descriptors.push(command_fds::FdMapping {
                        parent_fd: socket.try_clone()?.into(),
                        child_fd,
                    });
                }
                command.fd_mappings(descriptors)?;
                command.arg("--").args(files).arg(&name);
                Ok(command)
            }),
        }
    };
    let members: Vec<Supervised<'_>> =
        deployment.topology.nodes.iter().zip(deployment.stop_order()).map(member).collect();
    let console = Console::new(&members, log_dir);
    supervise(&tasks, &members, &console, deployment.topology.limits.drain_timeout)
}
