//! `weaver deploy`, `rollback` and `remove`.

use std::path::PathBuf;

use anyhow::Result;

use super::args::Files;
use crate::gate::Options;
use crate::hosts::agent::Agents;
use crate::hosts::controller::{Goal, Job, Listing, Outcome};
use crate::kube::rollout;

/// A round over ssh costs little, so each host is asked this often.
const WAIT_MILLIS: u64 = 250;

/// Roll a release out to hosts with systemd over ssh, or to Kubernetes
///
/// The new release starts beside the old one and is watched. If it fails, the old one stays. Each
/// login must be root, or have `sudo` without a password.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver deploy weaver.toml topology.toml\n  weaver deploy weaver.toml topology.toml --without web3\n  weaver deploy weaver.toml topology.toml --kube kube"
)]
pub(crate) struct Deploy {
    #[command(flatten)]
    change: Change,
    #[command(flatten)]
    options: Options,
    /// Let this machine's certificate authority replace the hosts', and make one if there is none
    #[arg(long)]
    new_authority: bool,
    /// Take over what runs under this app and environment: rendered units, or a topology that was renamed
    #[arg(long)]
    adopt: bool,
    /// Record this with the run, such as a commit, for `weaver releases` to show
    #[arg(long, value_name = "TEXT", value_parser = label)]
    label: Option<String>,
    /// Deploy to Kubernetes, through kubectl. DIR is from `weaver render kube`, or a kustomization of that
    #[arg(long, value_name = "DIR", conflicts_with_all = ["new_authority", "label", "without", "cli", "spare_releases"])]
    kube: Option<PathBuf>,
}

fn label(text: &str) -> Result<String, &'static str> {
    if text.len() > 200 { Err("a label has at most 200 bytes") } else { Ok(text.trim().to_owned()) }
}

/// Return to the release before this one, or to the one named
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver rollback weaver.toml topology.toml\n  weaver rollback weaver.toml topology.toml 3fa9c1"
)]
pub(crate) struct Rollback {
    #[command(flatten)]
    change: Change,
    /// The release's hash or its beginning, as `weaver releases` shows it
    release: Option<String>,
    #[command(flatten)]
    options: Options,
}

/// Remove the app from its hosts, all but its state directory
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver remove weaver.toml topology.toml --dry-run")]
pub(crate) struct Remove {
    #[command(flatten)]
    change: Change,
}

#[derive(clap::Args)]
struct Change {
    #[command(flatten)]
    hosts: Hosts,
    /// Leave out a host that is down; may be given several times
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    without: Vec<String>,
    /// Only show the steps
    #[arg(long)]
    dry_run: bool,
    /// Accept what the run would lose, and do not ask
    #[arg(long)]
    yes: bool,
}

/// An app on its hosts.
#[derive(clap::Args)]
pub(super) struct Hosts {
    #[command(flatten)]
    files: Files,
    /// The `weaver` to run on the hosts [default: this one]
    #[arg(long, value_name = "PATH")]
    cli: Option<PathBuf>,
}

impl Hosts {
    pub(super) fn agents(&self, goal: &str) -> Result<Agents> {
        Agents::new(&self.files.config, &self.files.topology, self.cli.clone(), goal)
    }

    /// Asks all hosts what they run.
    pub(super) fn survey(self) -> Result<Listing> {
        match crate::hosts::drive(self.job(Goal::List)?)? {
            Outcome::Listed(listing) => Ok(listing),
            Outcome::Done(_) | Outcome::Planned(_) => Ok(Listing::new()),
        }
    }

    fn job(self, goal: Goal) -> Result<Job> {
        Ok(Job {
            goal,
            config: self.files.config,
            topology: Some(self.files.topology),
            cli: self.cli.map_or_else(std::env::current_exe, Ok)?,
            options: Options::default(),
            without: Vec::new(),
            dry_run: false,
            label: None,
            accepts_losses: false,
            inventory: None,
            wait_millis: WAIT_MILLIS,
        })
    }
}

impl Change {
    fn run(self, goal: Goal, options: Options, label: Option<String>) -> Result<()> {
        let job = Job {
            options,
            label,
            without: self.without,
            dry_run: self.dry_run,
            accepts_losses: self.yes,
            ..self.hosts.job(goal)?
        };
        if let Outcome::Done(words) | Outcome::Planned(words) = crate::hosts::drive(job)? {
            say!("{words}");
        }
        Ok(())
    }
}

pub(crate) fn deploy(
    Deploy { change, options, new_authority, adopt, label, kube }: Deploy,
) -> Result<()> {
    let Some(dir) = kube else {
        return change.run(Goal::Deploy { new_authority, adopt }, options, label);
    };
    let Files { config, topology } = &change.hosts.files;
    let switches =
        rollout::Switches { dry_run: change.dry_run, adopts: adopt, accepts_losses: change.yes };
    rollout::run(config, topology, &dir, options, switches)
}

pub(crate) fn rollback(Rollback { change, release, options }: Rollback) -> Result<()> {
    change.run(Goal::Rollback { release }, options, None)
}

pub(crate) fn remove(Remove { change }: Remove) -> Result<()> {
    change.run(Goal::Remove, Options::default(), None)
}
