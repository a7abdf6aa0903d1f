//! References to other components.

use std::fmt;
use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use super::{Need, Param, Replica, Supplied, Supply, Wanted, Which};
use crate::call::{Edge, Interface, InterfaceId, Place, Stub};

/// A component to call, wherever it runs. It is cheap to clone.
///
/// As a parameter of `start`, it makes that component a dependency:
///
/// | Parameter | Gives |
/// |---|---|
/// | `store: Ref<dyn Store>` | the component |
/// | `#[weavelet(name = "primary")] store: Ref<dyn Store>` | one [named instance](crate::App::add_named) |
/// | `store: Option<Ref<dyn Store>>` | `None` if it is not registered, or no node hosts it |
///
/// Code written for `Arc<dyn Store>` takes `store.into()`.
pub struct Ref<T: ?Sized> {
    target: Arc<T>,
    /// `None` if it was made from an `Arc`.
    edge: Option<AssertUnwindSafe<Arc<Edge>>>,
}

impl<T: Interface + ?Sized> Ref<T> {
    pub(crate) fn new(edge: Arc<Edge>) -> Self {
        Self {
            target: T::from_stub(Stub::new(Arc::clone(&edge))),
            edge: Some(AssertUnwindSafe(edge)),
        }
    }

    /// The replicas that take calls now, with the one in this process if there is one. Use it to
    /// clear a cache everywhere, or to ask every shard.
    ///
    /// ```
    /// # use weavelet::{Ref, Replica, Result};
    /// # #[weavelet::interface] trait Cache { async fn forget(&self, key: &str) -> Result<()>; }
    /// async fn forget_everywhere(cache: &Ref<dyn Cache>, key: &str) {
    ///     for replica in Ref::replicas(cache) {
    ///         if let Err(error) = replica.forget(key).await {
    ///             tracing::warn!(node = Replica::node(&replica), "not forgotten: {error}");
    ///         }
    ///     }
    /// }
    /// ```
    ///
    /// **A replica that is down or cut off is not in the list, and so misses the call.** Nothing makes
    /// it up later. Give cached values a lifetime too, if stale ones would do harm.
    ///
    /// A node connects to the replicas before any `run` begins, so from then on the list has all that
    /// were up. One that comes up later joins within a second. In `start`, the list may be short.
    ///
    /// A fake, a single process and a `Ref` made from an `Arc` each give a list of one.
    pub fn replicas(this: &Self) -> Vec<Replica<T>> {
        let Some(edge) = &this.edge else {
            let place = Place { node: String::new(), address: None };
            return vec![Replica { target: Arc::clone(&this.target), place }];
        };
        let replica =
            |(place, edge)| Replica { target: T::from_stub(Stub::new(Arc::new(edge))), place };
        edge.replicas().into_iter().map(replica).collect()
    }
}

impl<T: ?Sized> Clone for Ref<T> {
    fn clone(&self) -> Self {
        let edge = self.edge.as_deref().cloned().map(AssertUnwindSafe);
        Self { target: Arc::clone(&self.target), edge }
    }
}

impl<T: ?Sized> Deref for Ref<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.target
    }
}

impl<T: ?Sized> From<Ref<T>> for Arc<T> {
    fn from(reference: Ref<T>) -> Self {
        reference.target
    }
}

/// For building a component by hand. Calls go straight to the value, with no deadline or metrics.
impl<T: ?Sized> From<Arc<T>> for Ref<T> {
    fn from(target: Arc<T>) -> Self {
        Self { target, edge: None }
    }
}

impl<T: Interface + ?Sized> fmt::Debug for Ref<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ref<dyn {}>", T::SPEC.name)
    }
}

/// Every instance of a component that some node hosts, in the order of their registration.
///
/// See [`App::add_named`](crate::App::add_named). An instance with no name has the empty one.
pub struct Instances<T: ?Sized>(Arc<[(String, Ref<T>)]>);

impl<T: Interface + ?Sized> Instances<T> {
    /// The instance called `name`.
    pub fn get(&self, name: &str) -> Option<&Ref<T>> {
        self.iter().find(|instance| instance.0 == name).map(|instance| instance.1)
    }

    /// Each instance, with its name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Ref<T>)> {
        self.0.iter().map(|(name, instance)| (name.as_str(), instance))
    }
}

impl<T: ?Sized> Clone for Instances<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: ?Sized> fmt::Debug for Instances<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|instance| &instance.0)).finish()
    }
}

#[diagnostic::do_not_recommend]
impl<T: Interface + ?Sized> Param for Instances<T> {
    fn need(_: &'static str, _: Option<&'static str>) -> Need {
        Need(Wanted::Component(InterfaceId::of::<T>(), Which::All))
    }

    fn take(supply: &mut Supply) -> Option<Self> {
        let Supplied::Components(edges) = supply.0.next()? else { return None };
        Some(Self(edges.into_iter().map(|(name, edge)| (name, Ref::new(edge))).collect()))
    }
}

#[diagnostic::do_not_recommend]
impl<T: Interface + ?Sized> Param for Option<Ref<T>> {
    fn need(_: &'static str, instance: Option<&'static str>) -> Need {
        Need(Wanted::Component(InterfaceId::of::<T>(), Which::One { instance, optional: true }))
    }

    fn take(supply: &mut Supply) -> Option<Self> {
        Instances::<T>::take(supply).map(|all| all.0.first().map(|only| only.1.clone()))
    }
}

#[diagnostic::do_not_recommend]
impl<T: Interface + ?Sized> Param for Ref<T> {
    fn need(_: &'static str, instance: Option<&'static str>) -> Need {
        Need(Wanted::Component(InterfaceId::of::<T>(), Which::One { instance, optional: false }))
    }

    fn take(supply: &mut Supply) -> Option<Self> {
        <Option<Self> as Param>::take(supply).flatten()
    }
}
