//! What `#[weavelet::interface]` tells the runtime about a trait.

use std::any::TypeId;
use std::sync::Arc;

use super::callee::Dispatch;
use super::method::{Args, Dispatched, MethodSpec, no_such_method};
use super::stub::Stub;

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

impl<T: Interface + ?Sized> Dispatch for Arc<T> {
    fn dispatch(&self, method: usize, args: Args) -> Dispatched {
        T::dispatch(Arc::clone(self), method, args)
    }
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
