//! `weaver topology`.

use std::path::PathBuf;

use anyhow::Result;

use crate::app;
use crate::app::derive::{self, NodeSketch};

/// Print a starter topology: a node on this machine for each component or `colocate` group
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver topology weaver.toml > topology.toml")]
pub(crate) struct Args {
    /// The app's weaver.toml
    config: PathBuf,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (config, manifest) = app::manifest(&args.config)?;
    let mut listener_ports = 8000..;
    let mut node_ports = 9000..;
    let mut local = |is_listener| {
        let ports = if is_listener { &mut listener_ports } else { &mut node_ports };
        format!("localhost:{}", ports.next().unwrap_or(0))
    };
    let nodes = derive::groups(&config, &manifest).into_iter().map(|group| NodeSketch {
        address: local(false),
        listeners: group.listeners.iter().map(|name| (name.clone(), local(true))).collect(),
        ..group.sketch()
    });
    say!("{}", derive::toml("v1", weaver_topology::TlsChoice::Unsaid, nodes).trim_end());
    Ok(())
}
