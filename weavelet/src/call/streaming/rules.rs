//! What a node asks of all its streams: a size for their items, and an end when it stops.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use weaver_topology::{ByteSize, Limits, NodeName};

use crate::{RemoteError, RemoteErrorKind};

/// How long a stream may go on in a node that is stopping, unless `drain_timeout` is short.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct StreamRules {
    node: NodeName,
    pub(super) max_item: ByteSize,
    grace: Duration,
    draining: CancellationToken,
    /// The same, for reading at each item without a lock.
    is_draining: AtomicBool,
}

impl StreamRules {
    pub(crate) fn new(node: NodeName, limits: Limits) -> Arc<Self> {
        let (max_item, grace) = (limits.max_message, GRACE.min(limits.drain_timeout / 4));
        let (draining, is_draining) = Default::default();
        Arc::new(Self { node, max_item, grace, draining, is_draining })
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
    pub(crate) fn cutoff(&self) -> impl Future<Output = ()> + Send + use<> {
        // With a token of its own, it shares no lock with other streams.
        let (draining, grace) = (self.draining.child_token(), self.grace);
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
