//! Write an app as components that call each other through traits, and run it on one node or many.
//!
#![doc = include_str!("guide/intro.md")]

// The derives name this crate as an app would.
extern crate self as weavelet;

// The layers, from the bottom up. Each uses only those before it; `docs/reference/architecture.md` has the map.
mod base;

mod telemetry;

mod policy;

mod call;

mod listener;

mod component;

mod app;

mod node;

mod network;

mod process;

mod test_kit;

pub mod guide;

pub use app::App;
pub use async_trait::async_trait;
pub use base::context::CallContext;
pub use base::error::{Error, RemoteError, RemoteErrorKind, Result, as_text};
pub use base::shutdown::Shutdown;
pub use call::{Interface, Main, Streaming, intercept};
pub use component::{
    Component, Config, FallibleProvider, Instances, Lease, Local, NodeInfo, Provider, Ref, Release,
    Replica, Schedule, TaskArgs,
};
pub use listener::{Connection, Listener};
pub use telemetry::{http, logs, metrics};
#[cfg(feature = "simulation")]
pub use test_kit::simulation;
pub use test_kit::testing;
#[doc = include_str!("guide/component.md")]
pub use weavelet_macros::component;
#[doc = include_str!("guide/interface.md")]
pub use weavelet_macros::interface;
/// See [`testing`].
pub use weavelet_macros::test;
#[doc(inline)]
pub use weaver_topology::settings::Secret;

/// What the macros' output uses. It is no part of the API.
#[doc(hidden)]
pub mod __private {
    pub use std::boxed::Box;
    pub use std::option::Option::{None, Some};
    pub use std::result::Result::Ok;
    pub use std::sync::Arc;

    pub use crate::call::{
        Args, Borrowed, Dispatched, InterfaceSpec, MethodSpec, Optional, Owned, Request, Returns,
        Shown, Stub, borrowed, keep, means, no_such_method, optional, owned, returns, show, stream,
        timeout,
    };
    pub use crate::component::{Hooks, hook_result, need, start_by_default};
    pub use crate::test_kit::testing::runner::run_test;
}
