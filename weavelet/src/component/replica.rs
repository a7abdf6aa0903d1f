//! One replica of a component, among all that there are.

use std::fmt;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use crate::call::Place;

/// One replica of a component, from [`Ref::replicas`](crate::Ref::replicas).
///
/// Its calls go to that replica and to no other. If the replica is gone or stopping, they fail at once
/// with [`Unavailable`](crate::RemoteErrorKind::Unavailable). One that has restarted is a new replica.
///
/// Its functions take no `self`, so that they never clash with an interface's methods.
pub struct Replica<T: ?Sized> {
    pub(super) target: Arc<T>,
    pub(super) place: Place,
}

impl<T: ?Sized> Replica<T> {
    /// The name of its node. It is empty for a `Ref` that was made from an `Arc`.
    pub fn node(this: &Self) -> &str {
        &this.place.node
    }

    /// Where it is reached, or for the one in this process, where it listens. An app in one process
    /// has no address.
    pub fn address(this: &Self) -> Option<SocketAddr> {
        this.place.address
    }
}

impl<T: ?Sized> Deref for Replica<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.target
    }
}

impl<T: ?Sized> Clone for Replica<T> {
    fn clone(&self) -> Self {
        Self { target: Arc::clone(&self.target), place: self.place.clone() }
    }
}

impl<T: ?Sized> fmt::Debug for Replica<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Place { node, address } = &self.place;
        f.debug_struct("Replica").field("node", node).field("address", address).finish()
    }
}
