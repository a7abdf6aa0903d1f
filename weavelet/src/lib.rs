//! Write an app as components that call each other through traits, and run it on one node or many.
//!
#![doc = include_str!("docs/intro.md")]

// The derives name this crate as an app would.
extern crate self as weavelet;

mod app;
mod budget;
mod call;
mod clock;
mod component;
mod context;
mod error;
pub mod guide;
pub mod http;
pub mod intercept;
mod interface;
pub mod logs;
pub mod metrics;
mod node;
#[cfg(feature = "otlp")]
mod otlp;
mod peers;
mod process;
mod profile;
mod ring;
mod server;
#[cfg(feature = "simulation")]
pub mod simulation;
pub mod testing;
mod trace;
mod watched;

pub use app::App;
pub use async_trait::async_trait;
pub use component::{
    Component, Config, Instances, Listener, Local, NodeInfo, Provider, Ref, Shutdown,
};
pub use context::CallContext;
pub use error::{Error, RemoteError, RemoteErrorKind, Result};
pub use interface::{Interface, Main};
#[doc = include_str!("docs/component.md")]
pub use weavelet_macros::component;
#[doc = include_str!("docs/interface.md")]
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

    pub use crate::call::Stub;
    pub use crate::component::{Hooks, hook_result, need, start_by_default};
    pub use crate::interface::{
        Args, Borrowed, Dispatched, InterfaceSpec, MethodSpec, Optional, Owned, Request, Returns,
        borrowed, keep, no_such_method, optional, owned, returns, timeout,
    };
    pub use crate::testing::runner::run_test;
}
