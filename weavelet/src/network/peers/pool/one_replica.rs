//! Calls that must go to one replica of a pool, and to no other.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{Choice, refuse};
use crate::RemoteErrorKind::{Incompatible, Unavailable};
use crate::call::{Attempt, Pinned, Returned, Transport};
use crate::network::peers::{Link, Pool};
use crate::policy::AttemptError;

pub(super) struct OneReplica {
    pub(super) pool: Arc<Pool>,
    /// Says which it is. The replica may have been connected anew since.
    pub(super) link: Arc<Link>,
}

impl Transport for OneReplica {
    fn attempt<'a>(
        &'a self,
        attempt: &'a Attempt,
    ) -> BoxFuture<'a, Result<Returned, AttemptError>> {
        Box::pin(async move {
            let _permit = self.pool.permit()?;
            let found = self.pool.find(self.link.incarnation, attempt.demand.method);
            let Choice { link, component, method, .. } = found
                .ok_or_else(|| refuse(Unavailable, self.why_unavailable()))?
                .map_err(|cause| refuse(Incompatible, cause))?;
            link.call(component, method, attempt).await.map_err(AttemptError::with_no_other_replica)
        })
    }

    fn replicas(self: Arc<Self>) -> Vec<Pinned> {
        Arc::clone(&self.pool).replicas()
    }

    fn has_healthy_replica(&self) -> bool {
        self.pool.has_healthy_replica()
    }

    fn why_unavailable(&self) -> String {
        format!("the replica on node `{}` at {} is gone", self.link.node, self.link.address)
    }
}
