//! A Kubernetes cluster, as seen through the user's `kubectl`. `weaver render kube` writes what runs there.

pub(crate) mod api;
mod kubectl;
pub(crate) mod labels;
pub(crate) mod lease;
pub(crate) mod object;
mod tunnels;

pub(crate) use kubectl::Kubectl;
pub(crate) use object::Object;
pub(crate) use tunnels::Tunnels;
