//! A call, from the caller's stub to the callee's method.
//!
//! ```text
//! Stub → Meter → calling interceptors ─┬─ local ──────────────────────────┬→ serving interceptors → method
//!                                      └─ remote → Transport ⇢ Incoming ──┘
//! ```
//!
//! This layer sees the network only as a [`Transport`], and the node only as a [`Start`].

mod audit;
mod callee;
mod edge;
mod guard;
mod intake;
pub mod intercept;
mod interface;
mod local;
mod meter;
mod method;
mod remote;
mod replicas;
mod serve;
mod streaming;
mod stub;

pub(crate) use audit::Audit;
pub(crate) use callee::{Admitted, Callee, Dispatch, Start};
pub use edge::Shown;
pub(crate) use edge::{Edge, Location, Method, Standby};
pub(crate) use intake::{Intake, report_shedding};
pub(crate) use interface::InterfaceId;
pub use interface::{Interface, InterfaceSpec, Main};
#[cfg(feature = "simulation")]
pub(crate) use method::Reply;
pub(crate) use method::ToJson;
pub use method::{
    Args, Borrowed, Dispatched, MethodSpec, Optional, Owned, Request, Returns, borrowed, keep,
    means, no_such_method, optional, owned, returns, show, stream, timeout,
};
pub(crate) use remote::{Attempt, Returned, Transport};
pub(crate) use replicas::{Pinned, Place};
pub(crate) use serve::Incoming;
pub use streaming::Streaming;
pub(crate) use streaming::{
    Batches, MOST_BEFORE_LAST_ITEM, Role, StreamRules, UploadHandle, relay,
};
pub use stub::Stub;
