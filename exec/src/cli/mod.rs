//! The command line.

mod files;
mod help;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, CommandFactory, FromArgMatches, Parser};

use crate::base::runtime::block_on;
use crate::commands::deployer::{self, Deployer};
use crate::commands::{
    advise, backup, call, certs, check, dashboard, deploy, describe, exec, fire, graph, log_level,
    logs, manual, metrics, new, profile, releases, render, restart, rollout, status, task,
    topology, up,
};
use crate::fleet::{Access, Fleet};

/// Checks, runs and inspects apps that are written with weavelet
#[derive(Parser)]
#[command(name = "weaver", version)]
pub(crate) enum Cli {
    Exec(exec::Args),
    Check(check::Args),
    Up(up::Args),
    Deploy(deploy::Deploy),
    Rollback(deploy::Rollback),
    Releases(releases::Args),
    Remove(deploy::Remove),
    Restart(restart::Args),
    Backup(backup::Backup),
    Restore(backup::Restore),
    Task(task::Args),
    Describe(describe::Args),
    Graph(graph::Args),
    Topology(topology::Args),
    Certs(certs::Args),
    /// Write files for systemd, Kubernetes or Prometheus
    #[command(subcommand)]
    Render(render::Command),
    /// Show every replica; exit 0 only if all are ready and reach their peers
    #[command(after_help = "Example:\n  weaver status topology.toml --wait 30s")]
    Status(At<status::Options>),
    Logs(logs::Args),
    /// Make the nodes log more, or less, for a time
    #[command(
        after_help = "Example:\n  weaver log-level topology.toml shop::checkout=debug --for 5m"
    )]
    LogLevel(At<log_level::Options>),
    /// Print the metrics of all nodes, in Prometheus's format
    #[command(after_help = "Example:\n  weaver metrics topology.toml method_count")]
    Metrics(At<metrics::Options>),
    /// Profile all nodes at once, into one pprof file or flame graph
    #[command(after_help = "Example:\n  weaver profile topology.toml --duration 10s --out cpu.svg")]
    Profile(At<profile::Options>),
    Advise(advise::Args),
    /// Serve a live page about the deployment, on loopback
    #[command(after_help = "Example:\n  weaver dashboard topology.toml")]
    Dashboard(At<dashboard::Options>),
    /// Call a method, and print its result as JSON
    #[command(after_help = "Example:\n  weaver call topology.toml Odd.step '{\"x\": 7}'")]
    Call(At<call::Options>),
    /// Run a round of a schedule now, and wait for its end
    #[command(after_help = "Example:\n  weaver fire topology.toml Reports.nightly")]
    Fire(At<fire::Options>),
    /// Run the app in one process, as Service Weaver's command did
    #[command(subcommand)]
    Single(deployer::Command),
    /// Run each component in processes of its own, on this machine
    #[command(subcommand)]
    Multi(deployer::Command),
    /// Run each component on every host of `[ssh]`
    #[command(subcommand)]
    Ssh(deployer::Command),
    New(new::Args),
    /// Print a script that completes commands in a shell
    #[command(
        after_help = "Example:\n  weaver completions bash > ~/.local/share/bash-completion/completions/weaver"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for each command
    #[command(after_help = "Example:\n  weaver man --out /usr/local/share/man/man1")]
    Man {
        /// The directory to write to
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    #[command(subcommand, hide = true)]
    Rollout(rollout::Command),
}

/// A command that looks at a running deployment.
#[derive(Args)]
pub(crate) struct At<Options: Args> {
    /// The topology
    topology: PathBuf,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    access: Access,
}

impl<Options: Args> At<Options> {
    fn run(self, command: impl AsyncFnOnce(Fleet, Options) -> Result<()>) -> Result<()> {
        block_on(command(Fleet::new(&self.topology, &self.access)?, self.options))
    }
}

impl Cli {
    /// Exits after a mistake, or a request for help.
    pub(crate) fn from_arguments() -> Self {
        let command = help::grouped(Self::command());
        let words = files::fill_in(&command, std::env::args_os().collect());
        Self::from_arg_matches(&command.get_matches_from(words))
            .unwrap_or_else(|error| error.exit())
    }

    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Exec(args) => exec::run(args),
            Self::Check(args) => check::run(args),
            Self::Up(args) => up::run(args),
            Self::Deploy(args) => deploy::deploy(args),
            Self::Rollback(args) => deploy::rollback(args),
            Self::Releases(args) => releases::run(args),
            Self::Remove(args) => deploy::remove(args),
            Self::Restart(args) => restart::run(args),
            Self::Backup(args) => backup::backup(args),
            Self::Restore(args) => backup::restore(args),
            Self::Task(args) => task::run(args),
            Self::Describe(args) => describe::run(args),
            Self::Graph(args) => graph::run(args),
            Self::Topology(args) => topology::run(args),
            Self::Certs(args) => certs::run(args),
            Self::Render(command) => render::run(command),
            Self::Status(at) => at.run(status::run),
            Self::Logs(args) => logs::run(args),
            Self::LogLevel(at) => at.run(log_level::run),
            Self::Metrics(at) => at.run(metrics::run),
            Self::Profile(at) => at.run(profile::run),
            Self::Advise(args) => advise::run(args),
            Self::Dashboard(at) => at.run(dashboard::run),
            Self::Call(at) => at.run(call::run),
            Self::Fire(at) => at.run(fire::run),
            Self::Single(command) => deployer::run(Deployer::Single, command),
            Self::Multi(command) => deployer::run(Deployer::Multi, command),
            Self::Ssh(command) => deployer::run(Deployer::Ssh, command),
            Self::New(args) => new::run(args),
            Self::Completions { shell } => manual::completions(Self::command(), shell),
            Self::Man { out } => manual::man(Self::command(), out),
            Self::Rollout(command) => rollout::run(command),
        }
    }
}
