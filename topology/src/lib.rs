//! Weaver's two files, from text to a plan.
//!
//! [`Config`] reads `weaver.toml` and [`Topology`] reads `topology.toml`. [`Deployment::check`]
//! holds both against the app's [`Manifest`], and gives each node its [`Plan`]. Every step adds
//! what it finds wrong to one [`Report`] and goes on, so that a user sees all mistakes at once.
//!
//! This crate serves the `weavelet` library and the `weaver` command, which must agree on every
//! rule. Apps do not depend on it, and its API is not stable.

mod address;
mod check;
mod command;
mod config;
pub mod credential;
mod decode;
pub mod graph;
pub mod launch;
mod manifest;
mod name;
mod own_tables;
mod plan;
mod private_file;
mod quantity;
mod reader;
mod report;
pub mod settings;
mod source;
mod text;
mod topology;
mod unix;

pub use address::{BindAddress, DialAddress, Host, SshHost};
pub use check::{Deployment, Keys, Scope};
pub use command::SecretCommand;
pub use config::{Config, DeployerSection};
pub use decode::{decode, decode_lossy};
pub use manifest::{
    ComponentId, ComponentInfo, Dependency, Feature, Manifest, MethodInfo, ScheduleInfo, TaskInfo,
    short_name,
};
pub use name::{DeploymentId, Environment, NodeName};
pub use own_tables::is_own_table;
pub use plan::{LeaseKeeper, PeerPlan, Plan};
pub use private_file::PrivateFile;
pub use quantity::{ByteSize, parse_duration};
pub use report::{Invalid, Problem, Report, Severity, suggest};
pub use source::{Located, Place};
pub use text::{count, has_colour, printable};
pub use topology::{
    Acme, Autoscale, Cluster, Dns, Domains, Exposure, Heartbeat, HttpCheck, Kube, Leases, Limits,
    ListenerOptions, ListenerTls, Node, Pki, Rollout, Slot, TlsChoice, TlsDir, TlsFiles, Topology,
    TopologySecret, amount, object_name,
};
pub use unix::{open_regular, read_regular, write_whole};

/// The exit code for a bad configuration: `EX_CONFIG`, on which systemd must not restart.
pub const EXIT_CONFIG: u8 = 78;

/// The part of a state directory in which Weaver keeps the listeners' certificates and keys.
pub const HTTPS_DIR: &str = ".https";

/// Where this user's apps keep their state, outside systemd.
pub fn state_home() -> std::path::PathBuf {
    let xdg = std::env::var_os("XDG_STATE_HOME").map(std::path::PathBuf::from);
    let home = || std::env::home_dir().unwrap_or_default().join(".local/state");
    xdg.filter(|dir| dir.is_absolute()).unwrap_or_else(home).join("weaver")
}

/// Whether a state directory holds more than the locks and records that Weaver itself keeps there.
pub fn holds_state(dir: &std::path::Path) -> bool {
    dir.read_dir().into_iter().flatten().flatten().any(|entry| !is_weavers(&entry.file_name()))
}

/// Whether Weaver itself keeps the entry of this name in a state directory.
pub fn is_weavers(name: &std::ffi::OsStr) -> bool {
    let prefixes = [".singleton-", ".schedule-", ".task-", ".node-", HTTPS_DIR];
    prefixes.iter().any(|prefix| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}
