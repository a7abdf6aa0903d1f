//! `weaver render`.

mod prometheus;
mod systemd;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::app::Check;
use crate::base::file::{Mode, write_file};
use crate::commands::args::Files;
use crate::kube;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// A service for each node, a socket for each listener and a target for the app
    #[command(
        after_help = "Example:\n  weaver render systemd weaver.toml topology.toml --host web1 --out /etc/systemd/system"
    )]
    Systemd {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        options: systemd::Options,
    },
    /// Manifests and a Containerfile for Kubernetes
    #[command(
        after_help = "Example:\n  weaver render kube weaver.toml topology.toml --image example.com/shop:v1 --out kube"
    )]
    Kube {
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        options: kube::render::Options,
    },
    /// A configuration for Prometheus that scrapes each node's `admin`, with rules for alerts
    #[command(
        after_help = "Example:\n  weaver render prometheus weaver.toml topology.toml --out ."
    )]
    Prometheus(Common),
}

#[derive(clap::Args)]
pub(crate) struct Common {
    #[command(flatten)]
    files: Files,
    /// The directory to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

pub(crate) fn run(command: Command) -> Result<()> {
    let (Command::Systemd { common, .. }
    | Command::Kube { common, .. }
    | Command::Prometheus(common)) = &command;
    let deployment = Check::default().deployment(&common.files.config, &common.files.topology)?;
    let files = match &command {
        Command::Systemd { options, .. } => systemd::render(&deployment, options)?,
        Command::Kube { options, .. } => kube::render::render(&deployment, options, &common.out)?,
        Command::Prometheus(_) => prometheus::render(&deployment)?,
    };
    write_all(&common.out, &files)
}

fn write_all(dir: &Path, files: &BTreeMap<String, String>) -> Result<()> {
    files.iter().try_for_each(|(name, text)| write_file(&dir.join(name), text, Mode::Public))?;
    files.keys().for_each(|name| say!("{}", dir.join(name).display()));
    Ok(())
}
