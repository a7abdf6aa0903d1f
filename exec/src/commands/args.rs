//! Arguments that several commands take.

use std::path::PathBuf;

use clap::Args;
use weaver_topology::launch::{Layers, Overrides};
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
    #[command(flatten)]
    pub(crate) set: SetArgs,
}

#[derive(Args, Default)]
pub(crate) struct SetArgs {
    /// Give a setting a value, over the files and the variables, as in Shipping.cents=0
    #[arg(long = "set", value_name = "SETTING=VALUE", value_parser = setting)]
    pub(crate) flags: Vec<(String, String)>,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it like Shipping.cents=0")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

impl SetArgs {
    pub(crate) fn layers(&self) -> Layers {
        Layers { flags: self.flags.clone(), ..Layers::default() }
    }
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
