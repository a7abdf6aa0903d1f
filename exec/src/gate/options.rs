//! How the operator wants a release to be replaced.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Whether the new release starts beside the old, or each node restarts in place
    #[arg(long, value_enum, default_value = "atomic")]
    pub(crate) strategy: Strategy,
    /// How many seconds a node may take to be ready and to reach its peers
    #[arg(long, value_name = "SECONDS", default_value_t = Self::default().ready_timeout, value_parser = clap::value_parser!(u64).range(..=86_400))]
    pub(crate) ready_timeout: u64,
    /// How many releases a host keeps besides the current and the previous one
    #[arg(long, value_name = "N", default_value_t = Self::default().spare_releases)]
    pub(crate) spare_releases: u8,
}

impl Default for Options {
    fn default() -> Self {
        Self { strategy: Strategy::Atomic, ready_timeout: 60, spare_releases: 1 }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub(crate) enum Strategy {
    Atomic,
    Rolling,
}
