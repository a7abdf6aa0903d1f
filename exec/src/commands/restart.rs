//! `weaver restart`.

use anyhow::Result;

use super::deploy::Hosts;

/// Restart the nodes on their hosts, one replica at a time
///
/// It stops at the first that does not become ready.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver restart weaver.toml topology.toml front")]
pub(crate) struct Args {
    #[command(flatten)]
    hosts: Hosts,
    /// Restart only this node
    node: Option<String>,
}

pub(crate) fn run(Args { hosts, node }: Args) -> Result<()> {
    crate::hosts::restart::run(&hosts.agents("restart")?, &hosts.survey()?, node.as_deref())
}
