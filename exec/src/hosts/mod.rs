//! Rollouts on hosts with systemd. Ansible and ssh only carry files and scripts to and fro.
//!
//! The [`controller`] works in rounds. In each it gives every [`host`] an [`order`], which also
//! renews the run's lock there. It first gathers the hosts' facts, leaves out those of another [`owner`], and
//! brings the rest the release. From the facts alone follows a [`plan`], so a run that was cut off is put right by the next. An
//! [`execution`] takes the plan's steps, and undoes them if one fails.
//!
//! While a release is on [`trial`], a guard on each host holds it to the [gate](crate::gate). The guard takes the
//! listeners back by itself, if the release fails or the lock runs out.
//!
//! Three rules keep every listener with a release that is whole, whoever stops when:
//!
//! 1. A guard moves listeners, and removes no node.
//! 2. The old release is removed only once every host has said that it has committed the new one.
//! 3. The new release is removed only once every host has said that it has gone back.
//!
//! Between rollouts, a [`backup`], a [`restart`] and a [`task`] each ask an [`operation`] of a host's [`agent`].

pub(crate) mod agent;
pub(crate) mod backup;
pub(crate) mod controller;
mod division;
mod driver;
mod execution;
pub(crate) mod host;
pub(crate) mod journal;
#[cfg(test)]
mod model;
pub(crate) mod operation;
pub(crate) mod order;
pub(crate) mod owner;
pub(crate) mod plan;
pub(crate) mod restart;
pub(crate) mod state;
pub(crate) mod task;
mod trial;
pub(crate) mod units;

pub(crate) use driver::drive;
