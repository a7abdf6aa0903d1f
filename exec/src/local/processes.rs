//! A deployment's tasks and nodes, as processes on this machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use command_fds::{CommandFdExt, FdMapping};
use tokio_util::sync::CancellationToken;
use weaver_topology::{Deployment, Node, SecretCommand};

use super::sockets::Sockets;
use super::supervisor::{self, Console, Supervised};
use crate::base::runtime::StopRequests;

pub(crate) struct Local {
    tasks: Vec<Supervised<'static>>,
    nodes: Vec<Supervised<'static>>,
    pub(crate) console: Console,
    drain_timeout: std::time::Duration,
}

impl Local {
    pub(crate) fn new(
        deployment: &Deployment,
        sockets: &Sockets,
        log_dir: Option<&Path>,
    ) -> Result<Self> {
        let Deployment { config, topology, manifest, .. } = deployment;
        let weaver = std::env::current_exe()?;
        let flags =
            Vec::from_iter(config.flags.iter().map(|(key, value)| format!("--set={key}={value}")));
        let supervised = move |verb: &str| {
            let mut command = Command::new(&weaver);
            command.args([verb, "--supervised"]).args(&flags).envs(SecretCommand::handed_on());
            command
        };
        let files = [config.path(), topology.path()].map(PathBuf::from);
        let task = |task: usize| {
            let name = manifest.tasks[task].name.clone();
            let supervised = supervised.clone();
            let files = files.clone();
            let label = name.clone();
            let command = Box::new(move || {
                let mut command = supervised("task");
                // `--` means something else here, so no path may look like a flag.
                command.args(files.iter().map(|path| Path::new(".").join(path))).arg(&name);
                Ok(command)
            });
            Supervised { label, remote: None, secure: Vec::new(), order: 0, command }
        };
        let node = |(node, order): (&Node, usize)| {
            let name = node.name.to_string();
            let supervised = supervised.clone();
            let files = files.clone();
            let label = name.clone();
            let sockets = sockets.of(node)?;
            let command = Box::new(move || {
                let mut command = supervised("exec");
                let mut descriptors = Vec::new();
                for (child_fd, (name, socket)) in (100..).zip(&sockets) {
                    command.arg(format!("--socket={name}={child_fd}"));
                    descriptors.push(FdMapping { parent_fd: socket.try_clone()?.into(), child_fd });
                }
                command.fd_mappings(descriptors)?;
                command.arg("--").args(&files).arg(&name);
                Ok(command)
            });
            Ok(Supervised { label, remote: None, secure: node.secure_listeners(), order, command })
        };
        let nodes = topology
            .nodes
            .iter()
            .zip(deployment.stop_order())
            .map(node)
            .collect::<Result<Vec<_>>>()?;
        Ok(Self {
            tasks: manifest.release_tasks().map(task).collect(),
            console: Console::new(&nodes, config, topology, log_dir),
            nodes,
            drain_timeout: topology.limits.drain_timeout,
        })
    }

    /// Runs until the nodes end, the operator asks for that, or `ending` does.
    pub(crate) async fn run(
        &self,
        stop_requests: &mut StopRequests,
        ending: &CancellationToken,
    ) -> Result<()> {
        supervisor::run(
            &self.tasks,
            &self.nodes,
            &self.console,
            self.drain_timeout,
            stop_requests,
            ending,
        )
        .await
    }
}
