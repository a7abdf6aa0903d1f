//! Leases in memory. A singleton whose holder has crashed passes on in virtual time, by the real policy.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use weavelet_wire::operator::rollout::lease::Stored;
use weaver_topology::ComponentId;

use crate::node::LeaseStore;
use crate::policy::lease::Request;

#[derive(Default)]
pub(super) struct SimulatedLeases(Mutex<BTreeMap<ComponentId, Row>>);

/// With the number of its writes.
#[derive(Clone, Default)]
struct Row(Arc<Mutex<(u64, Stored)>>);

impl SimulatedLeases {
    pub(super) fn store(&self, component: ComponentId) -> Box<dyn LeaseStore> {
        Box::new(self.0.lock().entry(component).or_default().clone())
    }
}

impl LeaseStore for Row {
    fn ask<'a>(
        &'a mut self,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<Option<Stored>, String>> {
        let (writes, stored) = &mut *self.0.lock();
        let answer = match request {
            Request::Read => Some(stored.clone()),
            Request::Replace { version, .. } if *version != stored.version => None,
            Request::Replace { entry, .. } => {
                *writes += 1;
                *stored =
                    Stored { version: writes.to_string(), entry: entry.clone(), millis: None };
                Some(stored.clone())
            }
        };
        Box::pin(std::future::ready(Ok(answer)))
    }
}
