//! A call, from the caller's stub to the callee's method.
//!
//! ```text
//! Stub → Meter → calling interceptors ─┬─ local ──────────────────────┬→ serving interceptors → method
//!                                      └─ retry → Transport ⇢ serve ──┘
//! ```

mod edge;
mod guard;
mod local;
mod meter;
mod retry;
mod serve;
mod stub;

use std::sync::Arc;

use weaver_topology::Limits;

use crate::context::Origin;
use crate::intercept::Chain;
use crate::interface::MethodSpec;
use crate::node::Unit;

pub(crate) use guard::panicked;
pub(crate) use meter::{MethodMetrics, Names};
pub(crate) use retry::{Attempt, Failure, Transport};
pub(crate) use serve::Incoming;
pub use stub::Stub;

/// The way from one component to another, with all that its calls need resolved once.
pub(crate) struct Edge {
    /// The calling component's shortest name.
    pub(crate) caller: &'static str,
    /// Its index in the manifest.
    pub(crate) caller_id: u16,
    pub(crate) callee: &'static str,
    /// The calling component's place, for the spans of its calls.
    pub(crate) origin: &'static Origin,
    pub(crate) target: Target,
    pub(crate) methods: Box<[Method]>,
    pub(crate) interceptors: Chain,
    pub(crate) limits: Limits,
}

pub(crate) enum Target {
    Local(Arc<Unit>),
    Remote(Arc<dyn Transport>),
}

/// One method of an [`Edge`].
pub(crate) struct Method {
    pub(crate) spec: &'static MethodSpec,
    /// `Component.method`.
    pub(crate) name: String,
    pub(crate) metrics: MethodMetrics,
}
