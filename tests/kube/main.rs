//! The probe on a real Kubernetes. `tests/kube/run` runs these on its one machine, each in a namespace of
//! its own that enforces Pod Security `restricted`.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod app;
mod gate;
mod singletons;
mod traffic;
