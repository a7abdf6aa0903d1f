//! The way to each replica of a component by itself.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Edge, Location, Transport};

/// Where a replica is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub(crate) node: String,
    /// `None` for an app in one process.
    pub(crate) address: Option<SocketAddr>,
}

/// A transport whose calls go to one replica, and fail at once if that takes none.
pub(crate) type Pinned = (Place, Arc<dyn Transport>);

impl Edge {
    /// An edge for each replica that takes calls now, in the order of their places.
    pub(crate) fn replicas(&self) -> Vec<(Place, Self)> {
        let (own, others) = match &self.location {
            Location::Local(callee) => (Some(callee), self.standby.as_ref().map(|s| &s.transport)),
            Location::Remote(transport) => (None, Some(transport)),
        };
        let own =
            own.map(|callee| (callee.place.clone(), self.to(Location::Local(Arc::clone(callee)))));
        let others = others.into_iter().flat_map(|transport| Arc::clone(transport).replicas());
        let others =
            others.map(|(place, pinned)| (place, self.remote().to(Location::Remote(pinned))));
        let mut all: Vec<_> = own.into_iter().chain(others).collect();
        all.sort_by(|a, b| a.0.cmp(&b.0));
        all
    }
}
