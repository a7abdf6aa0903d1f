//! Kubernetes as a target: its manifests, its rollout, and what runs in its pods.

mod api;
pub(crate) mod lease;
pub(crate) mod render;
pub(crate) mod rollout;
