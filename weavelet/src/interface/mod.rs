//! What `#[weavelet::interface]` tells the runtime about a trait.

mod codecs;
mod message;

use std::any::TypeId;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use weavelet_wire::handshake::MethodOffer;

use crate::call::Stub;
use crate::{RemoteError, RemoteErrorKind};

pub(crate) use codecs::{ArgSpec, ReturnSpec};
pub use codecs::{Borrowed, Optional, Owned, Returns, borrowed, keep, optional, owned, returns};
pub(crate) use message::Reply;
pub use message::{Args, Request};

/// `dyn Trait`, for a trait marked [`#[weavelet::interface]`](macro@crate::interface).
///
/// Name it in bounds; only the macro implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not the interface of a component",
    label = "expected `dyn Trait`",
    note = "name the trait as `dyn Trait`, and put `#[weavelet::interface]` on it"
)]
pub trait Interface: Send + Sync + 'static {
    #[doc(hidden)]
    const SPEC: &'static InterfaceSpec;

    #[doc(hidden)]
    fn from_stub(stub: Stub<Self>) -> Arc<Self>;

    #[doc(hidden)]
    fn dispatch(this: Arc<Self>, method: usize, args: Args) -> Dispatched;
}

/// The interface of an app's entry point: `#[weavelet::component(Main)]`.
///
/// It has no methods. The node that hosts it stops when its `run` returns.
pub trait Main: Send + Sync + 'static {}

impl Interface for dyn Main {
    const SPEC: &'static InterfaceSpec =
        &InterfaceSpec { module: "weavelet", name: "Main", methods: &[] };

    fn from_stub(stub: Stub<Self>) -> Arc<Self> {
        Arc::new(stub)
    }

    fn dispatch(_: Arc<Self>, _: usize, _: Args) -> Dispatched {
        no_such_method()
    }
}

impl Main for Stub<dyn Main> {}

/// A method at work on encoded arguments.
pub type Dispatched = BoxFuture<'static, Result<Reply, RemoteError>>;

/// What a dispatcher answers to an index that it lacks.
pub fn no_such_method() -> Dispatched {
    let error = RemoteError::refused(RemoteErrorKind::Incompatible, "there is no such method");
    Box::pin(std::future::ready(Err(error)))
}

/// A trait.
pub struct InterfaceSpec {
    /// The path of its module.
    pub module: &'static str,
    /// Its name, with or without a crate.
    pub name: &'static str,
    /// Its methods.
    pub methods: &'static [MethodSpec],
}

/// A method of a trait.
pub struct MethodSpec {
    /// Its name.
    pub name: &'static str,
    /// As written, without `&self`.
    pub signature: &'static str,
    /// Its arguments, by name.
    pub args: &'static [(&'static str, ArgSpec)],
    /// Its result.
    pub returns: ReturnSpec,
    /// Whether its arguments choose the replica.
    pub routed: bool,
    /// Whether it runs at most once.
    pub no_retry: bool,
    /// Its own limit on time.
    pub timeout: Option<Duration>,
}

/// A method's timeout, where 0 is none.
pub const fn timeout(micros: u64) -> Option<Duration> {
    if micros == 0 { None } else { Some(Duration::from_micros(micros)) }
}

impl MethodSpec {
    /// What a peer compares with its own build before it calls the method.
    pub(crate) fn offer(&self) -> MethodOffer {
        let args = self.args.iter().map(|(name, arg)| format!("{name}={};", (arg.shape)()));
        // Two builds that differ on `no_retry` would disagree on what may be sent again.
        let result = format!("{};{}", (self.returns.shape)(), self.no_retry);
        let shape: String = args.chain([result]).collect();
        MethodOffer {
            name: self.name.to_owned(),
            signature: self.signature.to_owned(),
            fingerprint: xxhash_rust::xxh3::xxh3_64(shape.as_bytes()),
        }
    }
}

/// An interface, with its type erased.
#[derive(Clone, Copy)]
pub(crate) struct InterfaceId {
    type_id: TypeId,
    pub(crate) spec: &'static InterfaceSpec,
}

impl InterfaceId {
    pub(crate) fn of<T: Interface + ?Sized>() -> Self {
        Self { type_id: TypeId::of::<T>(), spec: T::SPEC }
    }

    /// `crate::Trait`, or `crate::Trait.instance`.
    pub(crate) fn name(&self, instance: Option<&str>) -> String {
        let InterfaceSpec { module, name, .. } = self.spec;
        let instance = instance.map(|instance| format!(".{instance}")).unwrap_or_default();
        match module.split("::").next().filter(|_| !name.contains("::")) {
            Some(krate) => format!("{krate}::{name}{instance}"),
            None => format!("{name}{instance}"),
        }
    }
}

impl PartialEq for InterfaceId {
    fn eq(&self, other: &Self) -> bool {
        self.type_id == other.type_id
    }
}
