//! A module for each command. It takes the arguments and prints the result.

pub(crate) mod advise;
mod args;
pub(crate) mod backup;
pub(crate) mod call;
pub(crate) mod certs;
pub(crate) mod check;
pub(crate) mod dashboard;
pub(crate) mod deploy;
pub(crate) mod deployer;
pub(crate) mod describe;
pub(crate) mod exec;
pub(crate) mod fire;
pub(crate) mod graph;
pub(crate) mod log_level;
pub(crate) mod logs;
pub(crate) mod manual;
pub(crate) mod metrics;
pub(crate) mod new;
pub(crate) mod profile;
pub(crate) mod releases;
pub(crate) mod render;
pub(crate) mod restart;
pub(crate) mod rollout;
pub(crate) mod status;
pub(crate) mod task;
pub(crate) mod topology;
pub(crate) mod up;
