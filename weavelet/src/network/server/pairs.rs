//! Where the two connections of a peer meet.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use weavelet_wire::peer::handshake::{Feature, Pairing};
use weavelet_wire::peer::stream::{Lane, Lanes, Outbox};
use weaver_topology::NodeName;

use super::session::Caller;

/// The connections that wait for their fellows. They count as idle, which bounds their number and time.
#[derive(Default)]
pub(super) struct Pairs(Mutex<HashMap<(NodeName, u64), Waiting>>);

struct Waiting {
    lane: Lane,
    outbox: Outbox,
    wake: oneshot::Sender<Arc<Caller>>,
}

impl Pairs {
    /// Waits for the other connection. `None` if that claims the same lane.
    pub(super) async fn join(
        &self,
        peer: NodeName,
        Pairing { id, lane, .. }: Pairing,
        outbox: Outbox,
        features: &[Feature],
    ) -> Option<Arc<Caller>> {
        let key = (peer, id);
        let (wake, woken) = oneshot::channel();
        {
            let mut waiting = self.0.lock();
            waiting.retain(|_, other| !other.wake.is_closed());
            if let Some(other) = waiting.remove(&key) {
                let lanes = match (lane, other.lane) {
                    (Lane::Small, Lane::Bulk) => Lanes { small: outbox, bulk: other.outbox },
                    (Lane::Bulk, Lane::Small) => Lanes { small: other.outbox, bulk: outbox },
                    _ => return None,
                };
                let caller = Caller::new(lanes, features);
                return other.wake.send(Arc::clone(&caller)).ok().map(|()| caller);
            }
            waiting.insert(key, Waiting { lane, outbox, wake });
        }
        woken.await.ok()
    }
}
