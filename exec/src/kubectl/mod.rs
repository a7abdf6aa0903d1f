//! A Kubernetes cluster, as seen through the user's `kubectl`.

mod client;
pub(crate) mod labels;
pub(crate) mod object;
mod tunnels;

pub(crate) use client::Kubectl;
pub(crate) use object::Object;
pub(crate) use tunnels::Tunnels;
