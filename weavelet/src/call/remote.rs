//! Sends a remote call until it is answered, may not be sent again, or runs out of time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::meter::Meter;
use super::method::Reply;
use super::streaming::{Batches, Upload};
use super::{Edge, Location, MethodSpec, Pinned, Request, guard};
use crate::policy::{AttemptError, Demand, Ending, Sample};
use crate::telemetry::logs::warn_once;
use crate::{RemoteError, RemoteErrorKind};

/// A way to the replicas of one component: the network, or a simulation of it.
pub(crate) trait Transport: Send + Sync {
    /// Waits for a replica, and tries the call on it once. Dropping the future cancels the call.
    fn attempt<'a>(&'a self, attempt: &'a Attempt)
    -> BoxFuture<'a, Result<Returned, AttemptError>>;

    /// The replicas that take calls now.
    fn replicas(self: Arc<Self>) -> Vec<Pinned>;

    /// Whether some replica is ready.
    fn has_healthy_replica(&self) -> bool;

    /// Why no replica takes calls at present.
    fn why_unavailable(&self) -> String;
}

/// What a method has returned.
pub(crate) struct Returned {
    pub(crate) bytes: Bytes,
    pub(crate) stream: Option<Batches>,
}

pub(crate) struct Attempt {
    pub(crate) caller: u16,
    pub(crate) spec: &'static MethodSpec,
    pub(crate) demand: Demand,
    pub(crate) deadline: Instant,
    pub(crate) baggage: Bytes,
    pub(crate) payload: Bytes,
    pub(crate) upload: Option<Upload>,
    sent: AtomicBool,
}

impl Attempt {
    /// The first attempt at a call that is made now, in the current scope.
    pub(super) fn first(
        edge: &Edge,
        index: usize,
        meter: &Meter<'_>,
        mut request: Request,
    ) -> Result<Self, RemoteError> {
        let method = &edge.methods[index];
        let upload = request.stream.take().map(Upload::new);
        let (payload, key) = request.finish()?;
        let (deadline, baggage) = edge.inherit(method, meter)?;
        let default = || Instant::now() + edge.limits.call_timeout;
        Ok(Self {
            caller: edge.caller_id,
            spec: method.spec,
            demand: Demand { method: index, key, avoid: None },
            deadline: deadline.instant().unwrap_or_else(default),
            baggage: baggage.encode(),
            payload,
            upload,
            sent: AtomicBool::new(false),
        })
    }

    /// Says that the call is on its way, so that from now on it may run.
    pub(crate) fn mark_sent(&self) {
        self.sent.store(true, Ordering::Relaxed);
    }

    /// Runs the attempt on `replica`, and tells `record` how it has ended, even if it is dropped.
    pub(crate) async fn observed(
        &self,
        replica: u64,
        call: impl Future<Output = Result<Returned, AttemptError>>,
        record: impl FnMut(&Sample),
    ) -> Result<Returned, AttemptError> {
        struct Observer<'a, F: FnMut(&Sample)>(Sample, &'a Attempt, F);
        impl<F: FnMut(&Sample)> Drop for Observer<'_, F> {
            fn drop(&mut self) {
                let (Self(sample, attempt, record), now) = (self, Instant::now());
                sample.ended = now.into_std();
                if attempt.upload.as_ref().is_some_and(|upload| upload.progress.has_begun()) {
                    // It has taken as long as its stream, which says nothing of the replica.
                    sample.began = sample.ended;
                } else if sample.ending == Ending::Cancelled && now >= attempt.deadline {
                    sample.ending = Ending::Overdue;
                }
                record(sample);
            }
        }
        let began = Instant::now().into_std();
        let sample =
            Sample { replica, demand: self.demand, began, ended: began, ending: Ending::Cancelled };
        let mut observer = Observer(sample, self, record);
        let result = call.await;
        observer.0.ending = match &result {
            Ok(reply) if !Reply::holds_error(&reply.bytes) => Ending::Succeeded,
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

/// `attempt` is lent, since this future would otherwise have room for it twice.
pub(super) async fn call(edge: &Edge, attempt: &mut Attempt) -> Result<Returned, RemoteError> {
    let Attempt { demand, deadline, ref payload, .. } = *attempt;
    let method = &edge.methods[demand.method];
    let (Location::Remote(transport), Some(metrics)) = (&edge.location, &method.metrics.remote)
    else {
        return Err(super::edge::misplaced());
    };
    if payload.len() > edge.limits.max_message.0 {
        let size = payload.len();
        let limit = edge.limits.max_message;
        let message = format_args!("the request is {size} bytes, and `max_message` is {limit}");
        return Err(RemoteError::refused(RemoteErrorKind::TooLarge, message));
    }
    metrics.request_bytes.observe(payload.len() as f64);

    let progress = attempt.upload.as_ref().map(|upload| upload.progress.clone());
    let mut retries = edge.retries.begin(method.spec.retry, demand.key.is_some());
    let attempts = async {
        loop {
            let mut failure = match transport.attempt(attempt).await {
                Ok(answer) => {
                    attempt.upload.iter_mut().for_each(Upload::leave_to_method);
                    return Ok(answer);
                }
                Err(failure) => failure,
            };
            if attempt.upload.as_mut().is_some_and(|upload| !upload.reclaim()) {
                failure = failure.after_reading();
            }
            let cause = failure.cause_of_loss();
            let pause = retries.after(failure)?;
            if let Some(cause) = cause {
                warn_once(
                    format!("sending `{}` again, though it may have run: {cause}", method.name),
                    None,
                );
            }
            (attempt.demand.avoid, attempt.sent) = (retries.refused_by(), AtomicBool::new(false));
            metrics.retries.inc();
            if !pause.is_zero() {
                Box::pin(tokio::time::sleep(pause)).await;
            }
        }
    };
    let overdue = async {
        match &progress {
            Some(progress) => Box::pin(progress.overdue(deadline)).await,
            None => tokio::time::sleep_until(deadline).await,
        }
    };
    let ended = tokio::select! {
        biased;
        ended = attempts => Some(ended),
        () = overdue => None,
    };
    match ended {
        Some(ended) => {
            ended.inspect(|answer| metrics.reply_bytes.observe(answer.bytes.len() as f64))
        }
        None if *attempt.sent.get_mut() => Err(guard::late()),
        None => Err(RemoteError::new(
            RemoteErrorKind::DeadlineExceeded,
            retries.may_have_run(),
            format_args!(
                "no replica took the call before the deadline: {}",
                transport.why_unavailable()
            ),
        )),
    }
}
