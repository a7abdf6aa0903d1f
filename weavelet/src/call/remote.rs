//! Sends a remote call until it is answered, may not be sent again, or runs out of time.

use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::method::Reply;
use super::{Edge, Location, guard};
use crate::policy::{AttemptError, Demand, Ending, Sample};
use crate::{RemoteError, RemoteErrorKind};

/// A way to the replicas of one component: the network, or a simulation of it.
pub(crate) trait Transport: Send + Sync {
    /// Waits for a replica, and tries the call on it once. Dropping the future cancels the call.
    fn attempt<'a>(&'a self, attempt: &'a Attempt) -> BoxFuture<'a, Result<Bytes, AttemptError>>;

    /// Whether some replica is ready.
    fn has_healthy_replica(&self) -> bool;

    /// Why no replica takes calls at present.
    fn why_unavailable(&self) -> String;
}

pub(super) struct EncodedCall {
    pub(super) method: usize,
    pub(super) key: Option<u64>,
    pub(super) deadline: Instant,
    pub(super) baggage: Bytes,
    pub(super) payload: Bytes,
}

pub(crate) struct Attempt {
    pub(crate) caller: u16,
    pub(crate) demand: Demand,
    pub(crate) deadline: Instant,
    pub(crate) baggage: Bytes,
    pub(crate) payload: Bytes,
    sent: AtomicBool,
}

impl Attempt {
    /// Says that the call is on its way, so that from now on it may run.
    pub(crate) fn mark_sent(&self) {
        self.sent.store(true, Ordering::Relaxed);
    }

    /// Runs the attempt on `replica`, and tells `record` how it has ended, even if it is dropped.
    pub(crate) async fn observed(
        &self,
        replica: u64,
        call: impl Future<Output = Result<Bytes, AttemptError>>,
        record: impl FnMut(&Sample),
    ) -> Result<Bytes, AttemptError> {
        struct Observer<F: FnMut(&Sample)>(Sample, Instant, F);
        impl<F: FnMut(&Sample)> Drop for Observer<F> {
            fn drop(&mut self) {
                let (Self(sample, deadline, record), now) = (self, Instant::now());
                let is_overdue = sample.ending == Ending::Cancelled && now >= *deadline;
                let ending = if is_overdue { Ending::Overdue } else { sample.ending };
                record(&Sample { ended: now.into_std(), ending, ..*sample });
            }
        }
        let began = Instant::now().into_std();
        let sample =
            Sample { replica, demand: self.demand, began, ended: began, ending: Ending::Cancelled };
        let mut observer = Observer(sample, self.deadline, record);
        let result = call.await;
        observer.0.ending = match &result {
            Ok(reply) if !Reply::holds_error(reply) => Ending::Succeeded,
            Err(AttemptError::Final(error))
                if error.kind() == RemoteErrorKind::DeadlineExceeded =>
            {
                Ending::Overdue
            }
            Ok(_) | Err(AttemptError::Final(_)) => Ending::Failed,
            Err(AttemptError::Refused { error, .. })
                if error.kind() != RemoteErrorKind::Overloaded =>
            {
                Ending::Failed
            }
            Err(_) => Ending::Refused,
        };
        result
    }
}

pub(super) async fn call(edge: &Edge, call: EncodedCall) -> Result<Bytes, RemoteError> {
    let EncodedCall { method: index, key, deadline, baggage, payload } = call;
    let method = &edge.methods[index];
    let (Location::Remote(transport), Some(metrics)) = (&edge.location, &method.metrics.remote)
    else {
        return Err(super::edge::misplaced());
    };
    if payload.len() > edge.limits.max_message.0 {
        let (size, limit) = (payload.len(), edge.limits.max_message);
        let message = format_args!("the request is {size} bytes, and `max_message` is {limit}");
        return Err(RemoteError::refused(RemoteErrorKind::TooLarge, message));
    }
    metrics.request_bytes.observe(payload.len() as f64);

    let (caller, sent) = (edge.caller_id, AtomicBool::new(false));
    let mut attempt = Attempt {
        caller,
        demand: Demand { method: index, key, avoid: None },
        deadline,
        baggage,
        payload,
        sent,
    };
    let mut retries = edge.retries.begin(method.spec.no_retry, key.is_some());
    let attempts = async {
        loop {
            let failure = match transport.attempt(&attempt).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            let pause = retries.after(failure)?;
            (attempt.demand.avoid, attempt.sent) = (retries.refused_by(), AtomicBool::new(false));
            metrics.retries.inc();
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
        }
    };
    match tokio::time::timeout_at(deadline, attempts).await {
        Ok(reply) => reply.inspect(|reply| metrics.reply_bytes.observe(reply.len() as f64)),
        Err(_) if attempt.sent.into_inner() => Err(guard::late()),
        Err(_) => Err(RemoteError::new(
            RemoteErrorKind::DeadlineExceeded,
            retries.may_have_run(),
            format_args!(
                "no replica took the call before the deadline: {}",
                transport.why_unavailable()
            ),
        )),
    }
}
