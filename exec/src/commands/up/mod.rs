//! `weaver up`.

mod watch;

use std::path::Path;

use anyhow::Result;
use tokio_util::sync::CancellationToken;
use weaver_topology::{Deployment, Scope};

use super::args::{Files, SetArgs};
use crate::app::Check;
use crate::base::error::checked;
use crate::base::runtime::attend;
use crate::local::processes::Local;
use crate::local::sockets::Sockets;

/// Run all nodes in the foreground
///
/// A node that crashes is restarted. Ctrl-C stops them all, callers first, and none outlives this
/// command, even if it is killed.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver up weaver.toml topology.toml\n  weaver up --watch weaver.toml topology.toml\n  weaver up --ssh weaver.toml topology.toml"
)]
pub(crate) struct Args {
    #[command(flatten)]
    files: Files,
    /// Restart the nodes when the binary or one of the files changes, and hold the listeners meanwhile
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    set: SetArgs,
    /// Run each node on its hosts, over ssh
    #[arg(long, conflicts_with_all = ["watch", "flags"])]
    ssh: bool,
    /// With --ssh: the `weaver` to run on the hosts [default: this one]
    #[arg(long, value_name = "PATH", requires = "ssh")]
    cli: Option<std::path::PathBuf>,
}

pub(crate) fn run(Args { files, watch, set, ssh, cli }: Args) -> Result<()> {
    if ssh {
        return crate::local::over_ssh::up(&files.config, &files.topology, cli, None);
    }
    let check = Check { private_files: true, flags: set.flags, ..Check::default() };
    if watch {
        return watch::run(files, check);
    }
    here(&check.deployment(&files.config, &files.topology)?, &Sockets::default(), None)
}

/// Runs every node on this machine. Each binds the listeners that are not among `sockets`.
pub(crate) fn here(
    deployment: &Deployment,
    sockets: &Sockets,
    log_dir: Option<&Path>,
) -> Result<()> {
    let topology = &deployment.topology;
    checked(|report| {
        topology.check_without_app(&Scope::Nodes((0..topology.nodes.len()).collect()), report);
        Some(())
    })?;
    let local = Local::new(deployment, sockets, log_dir)?;
    attend(async |stop_requests| local.run(stop_requests, &CancellationToken::new()).await)
}
