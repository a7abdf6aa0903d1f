//! `weaver backup` and `restore`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::deploy::Hosts;
use crate::hosts::backup;

/// Copy the hosts' state into one file, while the app serves
///
/// Each host's files are copied as they are at one instant. The file is a tar archive.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver backup weaver.toml topology.toml --out shop.tar")]
pub(crate) struct Backup {
    #[command(flatten)]
    hosts: Hosts,
    /// The file to write, or `-` for stdout
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// First stop the nodes that have state, and leave them stopped, for a move
    #[arg(long)]
    stop: bool,
    /// Copy only this host's state, as when another is down; may be repeated
    #[arg(long, value_name = "HOST")]
    only: Vec<String>,
}

/// Put a backup's state where the topology now has its components
///
/// The nodes of those hosts are restarted. A host may be a fresh one, before its first deploy.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver restore weaver.toml topology.toml shop.tar")]
pub(crate) struct Restore {
    #[command(flatten)]
    hosts: Hosts,
    /// The backup
    file: PathBuf,
    /// Restore only the state that was taken from this host; may be repeated
    #[arg(long, value_name = "HOST")]
    only: Vec<String>,
    /// Replace the state that the hosts have, and do not ask
    #[arg(long)]
    yes: bool,
}

pub(crate) fn backup(Backup { hosts, out, stop, only }: Backup) -> Result<()> {
    ensure!(
        out.as_os_str() != "-" || !std::io::stdout().is_terminal(),
        "a backup is not for a terminal"
    );
    backup::take(&hosts.agents("backup")?, &hosts.survey()?, &out, &only, stop)
}

pub(crate) fn restore(Restore { hosts, file, only, yes }: Restore) -> Result<()> {
    backup::restore(&hosts.agents("restore")?, &file, &only, yes)
}
