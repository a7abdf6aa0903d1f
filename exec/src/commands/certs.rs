//! `weaver certs`.

use std::path::PathBuf;

use anyhow::Result;

use crate::{app, pki};

/// Make or renew the authority and the certificates in `tls.dir`
///
/// Run again, it adds certificates for new nodes and renews those with under a third of --days left.
/// Nodes pick up renewed files without a restart. Keep ca.key and operator.key off the hosts.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver certs topology.toml")]
pub(crate) struct Args {
    /// The topology
    topology: PathBuf,
    /// How many days a new certificate holds
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u16).range(1..=7300))]
    days: u16,
    /// Replace the authority, and so every certificate
    #[arg(long)]
    new_authority: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let topology = app::topology(&args.topology)?;
    let policy = pki::Policy {
        lifetime: time::Duration::days(args.days.into()),
        new_authority: args.new_authority,
    };
    let done = pki::ensure(&topology, &pki::dir_of(&topology), &policy)?;
    say!(
        "{}",
        if done.is_empty() { "all certificates are good".to_owned() } else { done.join("\n") }
    );
    if topology.tls.is_none() {
        note!(
            "note: for `weaver exec` to use them, add `[tls]` with `dir = \"pki\"` to the topology"
        );
    }
    Ok(())
}
