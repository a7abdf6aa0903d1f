//! `weaver rollout`: the steps of the Ansible role. Each reads and prints JSON.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;

use crate::output;
use crate::rollout::host::Host;
use crate::rollout::pack::Pack;
use crate::rollout::{Step, plan};

/// The parts of a rollout, which the Ansible role runs
///
/// Their arguments and their JSON belong to the role of the same version, and may change with it.
#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// On the controller: check, make certificates and list a release; reads the inventory on stdin
    Pack {
        config: PathBuf,
        topology: Option<PathBuf>,
        /// The `weaver` for the hosts; without it, only the app is named
        #[arg(long, requires = "topology")]
        cli: Option<PathBuf>,
        /// Make no certificates
        #[arg(long)]
        dry_run: bool,
    },
    /// On the controller: print the steps that follow from the hosts' facts on stdin
    Plan,
    /// On a host: print what is installed and running
    Facts { app: String },
    /// On a host: check that a release runs there
    Check { app: String, release: String },
    /// On a host: take the step on stdin
    Step { app: String, host: String },
}

fn stdin<T: DeserializeOwned>() -> Result<T> {
    serde_json::from_reader(std::io::stdin().lock())
        .context("cannot read stdin; are the role and `weaver` of one version?")
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::Pack { config, topology, cli, dry_run } => {
            // Read in any case, since Ansible fails if its write finds the pipe closed.
            let inventory = stdin()?;
            output::json(&match topology.as_ref().zip(cli) {
                Some((topology, cli)) => {
                    Pack::release(&config, topology, &cli, &inventory, dry_run)?
                }
                None => Pack::names_only(&config, topology.as_deref())?,
            })
        }
        Command::Plan => output::json(&plan::plan(&stdin()?)?),
        Command::Facts { app } => output::json(&Host::new(&app, String::new()).facts()?),
        Command::Check { app, release } => Host::new(&app, String::new()).check(&release).map(drop),
        Command::Step { app, host } => Host::new(&app, host).take(&stdin::<Step>()?.action),
    }
}
