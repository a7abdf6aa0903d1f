//! What `#[weavelet::component]` tells the runtime about a type, and what its `start` may ask for.

mod config;
mod instance;
mod lease;
mod local;
mod node_info;
mod param;
mod provider;
mod reference;
mod release;
mod replica;
mod schedule;
mod task;

use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::call::Interface;
use crate::{Error, Result, Shutdown};

pub use config::Config;
pub(crate) use config::{SettingsType, Validator};
pub(crate) use instance::{Instance, Recipe, Shared};
pub use lease::Lease;
pub(crate) use lease::Tenure;
pub use local::Local;
pub use node_info::NodeInfo;
pub use param::need;
pub(crate) use param::{Need, Param, ScheduleSpec, Supplied, Supply, Wanted, Which};
pub use provider::{FallibleProvider, Provider};
pub use reference::{Instances, Ref};
pub use release::Release;
pub use replica::Replica;
pub use schedule::Schedule;
pub(crate) use schedule::Timetable;
pub use task::TaskArgs;

/// A type marked [`#[weavelet::component]`](macro@crate::component).
///
/// Name it in bounds; only the macro implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a component",
    note = "write `#[weavelet::component(Trait)] impl {Self} {{ … }}`"
)]
pub trait Component: Sized + Send + Sync + 'static {
    /// `dyn Trait`, for the trait that it serves.
    type Interface: Interface + ?Sized;

    #[doc(hidden)]
    fn hooks() -> Hooks<Self>;
}

type Hook<T = ()> = BoxFuture<'static, Result<T>>;

/// A component's functions and options.
pub struct Hooks<C: Component> {
    /// The path of its module.
    pub module: &'static str,
    /// Whether at most one replica may exist.
    pub singleton: bool,
    /// Whether others may stand by all the same.
    pub failover: bool,
    /// Whether it starts on first use.
    pub lazy: bool,
    /// Views it as its interface.
    pub upcast: fn(Arc<C>) -> Arc<C::Interface>,
    /// The parameters of `start`.
    pub needs: Vec<Need>,
    /// Its `start`.
    pub start: fn(Supply) -> Hook<C>,
    /// Its `run`.
    pub run: Option<fn(Arc<C>, Shutdown) -> Hook>,
    /// Its `health`.
    pub health: Option<fn(Arc<C>) -> Hook>,
    /// Its `stop`.
    pub stop: Option<fn(Arc<C>) -> Hook>,
}

/// What `start`, `run`, `health` and `stop` may return.
#[diagnostic::on_unimplemented(
    message = "expected `weavelet::Result<{T}>`, found `{Self}`",
    note = "any `Result<{T}, E>` will do whose error is a `std::error::Error` or an `anyhow::Error`"
)]
pub trait HookResult<T> {
    /// Converts the error.
    fn into_result(self) -> Result<T>;
}

#[diagnostic::do_not_recommend]
impl<T, E: Into<Error>> HookResult<T> for Result<T, E> {
    fn into_result(self) -> Result<T> {
        self.map_err(Into::into)
    }
}

/// Converts a hook's error.
pub fn hook_result<T>(result: impl HookResult<T>) -> Result<T> {
    result.into_result()
}

/// A component that needs no `start`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no `start`",
    note = "add `async fn start() -> weavelet::Result<Self>`, or `#[derive(Default)]`"
)]
pub trait StartsByDefault: Default {}

#[diagnostic::do_not_recommend]
impl<T: Default> StartsByDefault for T {}

/// The `start` of a component that has none.
pub fn start_by_default<C: StartsByDefault + Send + 'static>(_: Supply) -> Hook<C> {
    Box::pin(async { Ok(C::default()) })
}
