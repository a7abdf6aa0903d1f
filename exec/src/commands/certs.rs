//! `weaver certs`.

use std::path::PathBuf;

use anyhow::Result;
use weaver_topology::TlsChoice;

use crate::app::pki;

/// Make or renew the authority and the certificates, in `pki` or `tls.dir`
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
    pki::settle_owner(&pki::topology(&args.topology)?)?;
    let topology = pki::topology(&args.topology)?;
    let policy = pki::Policy {
        lifetime: time::Duration::days(args.days.into()),
        new_authority: args.new_authority,
    };
    let done = pki::ensure(&topology, &policy)?;
    say!(
        "{}",
        if done.is_empty() { "all certificates are good".to_owned() } else { done.join("\n") }
    );
    if topology.tls().is_none() {
        let remedy = match topology.tls_choice {
            TlsChoice::Off => "remove `tls.enabled = false`",
            _ => "add `[tls]` to the topology, since all its nodes are on loopback",
        };
        note!("note: for `weaver exec` to use them, {remedy}");
    }
    Ok(())
}
