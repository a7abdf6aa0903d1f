//! What a node asks of all its streams: a size for their items, and an end when it stops.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use weaver_topology::{ByteSize, Limits, NodeName};

use crate::{RemoteError, RemoteErrorKind};

/// How long the stream of a result may go on in a node that is stopping, unless `drain_timeout` is short.
const GRACE: Duration = Duration::from_secs(1);

/// The stream of an argument is cut this long before `drain_timeout`, so that its method can still end.
const MARGIN: Duration = Duration::from_millis(200);

/// What a stream is to its method.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    /// The method is reading it, and will end with it.
    Argument,
    /// It may have no end, and its reader can ask for another.
    Result,
}

pub(crate) struct StreamRules {
    node: NodeName,
    pub(super) max_item: ByteSize,
    drain_timeout: Duration,
    draining: CancellationToken,
    /// The same, for reading at each item without a lock.
    is_draining: AtomicBool,
}

impl StreamRules {
    pub(crate) fn new(node: NodeName, limits: Limits) -> Arc<Self> {
        let Limits { max_message: max_item, drain_timeout, .. } = limits;
        let (draining, is_draining) = Default::default();
        Arc::new(Self { node, max_item, drain_timeout, draining, is_draining })
    }

    pub(crate) fn begin_drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.draining.cancel();
    }

    #[inline]
    pub(super) fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    /// Ends when a stream that is open now must be cut.
    pub(crate) fn cutoff(&self, role: Role) -> impl Future<Output = ()> + Send + use<> {
        let grace = match role {
            Role::Argument => self.drain_timeout - MARGIN.min(self.drain_timeout / 10),
            Role::Result => GRACE.min(self.drain_timeout / 4),
        };
        // With a token of its own, it shares no lock with other streams.
        let draining = self.draining.child_token();
        async move {
            draining.cancelled().await;
            tokio::time::sleep(grace).await;
        }
    }

    /// What such a stream ends with.
    pub(crate) fn stopping(&self) -> RemoteError {
        let cause =
            format_args!("node `{}` is stopping, and has ended the stream; call again", self.node);
        RemoteError::interrupted(RemoteErrorKind::Unavailable, cause)
    }
}
