//! Arguments that several commands take.

use std::path::PathBuf;

use clap::Args;
use weaver_topology::launch::Overrides;
use weaver_topology::{DeploymentId, Slot};

#[derive(Args)]
pub(crate) struct Files {
    /// The app's weaver.toml
    pub(crate) config: PathBuf,
    /// The topology
    pub(crate) topology: PathBuf,
}

#[derive(Args, Default)]
pub(crate) struct OverrideArgs {
    /// Use this id, and not the topology's
    #[arg(long)]
    id: Option<DeploymentId>,
    /// Use this set of node ports; slot b adds `slot_offset` to each
    #[arg(long, value_name = "a|b")]
    slot: Option<Slot>,
    /// Use mutual TLS with the certificates here, whatever the topology says
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// Use this binary, and not the one in weaver.toml
    #[arg(long, value_name = "PATH")]
    pub(crate) binary: Option<PathBuf>,
}

impl OverrideArgs {
    pub(crate) fn of_topology(&self) -> Overrides {
        // Certificates are read again later, when the app may have changed its directory.
        let tls_dir = self
            .tls_dir
            .as_ref()
            .map(|dir| std::path::absolute(dir).unwrap_or_else(|_| dir.clone()));
        Overrides { id: self.id.clone(), slot: self.slot, tls_dir }
    }
}
