//! Sends a remote call until it is answered, may not be sent again, or runs out of time.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;
use weaver_topology::ByteSize;

use super::{Edge, Target, guard};
use crate::{RemoteError, RemoteErrorKind};

/// How often a call may be lost after it left. A call that kills its replica stops here.
const MAX_LOSSES: u32 = 3;

/// A way to the replicas of one component: the network, or a simulation of it.
pub(crate) trait Transport: Send + Sync {
    /// Waits for a replica, and tries the call on it once. Dropping the future cancels the call.
    fn attempt<'a>(&'a self, attempt: &'a Attempt) -> BoxFuture<'a, Result<Bytes, Failure>>;

    /// Why no replica takes calls at present.
    fn obstacle(&self) -> String;
}

pub(super) struct Outgoing {
    pub(super) method: usize,
    pub(super) key: Option<u64>,
    pub(super) deadline: Instant,
    pub(super) baggage: Bytes,
    pub(super) payload: Bytes,
}

pub(crate) struct Attempt {
    pub(crate) caller: u16,
    pub(crate) method: usize,
    pub(crate) key: Option<u64>,
    pub(crate) deadline: Instant,
    pub(crate) baggage: Bytes,
    pub(crate) payload: Bytes,
    /// The replica that shed this call before.
    pub(crate) avoid: Option<u64>,
    sent: AtomicBool,
}

impl Attempt {
    /// Says that the call is on its way, so that from now on it may run.
    pub(crate) fn mark_sent(&self) {
        self.sent.store(true, Ordering::Relaxed);
    }
}

/// How an attempt failed.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The call surely did not start, and the replica takes no more.
    NotStarted,
    /// The call did not start, since this replica is at its limit.
    Shed { replica: u64, cause: String },
    /// The call may have run.
    Lost(String),
    /// No other attempt would fare better.
    Final(RemoteError),
}

/// What has befallen one call.
#[derive(Default)]
struct History {
    refusals: u32,
    losses: u32,
    shed_by: Option<u64>,
}

impl History {
    /// How long to pause before the next attempt, or the error to end on.
    fn after(
        &mut self,
        failure: Failure,
        no_retry: bool,
        routed: bool,
    ) -> Result<Duration, RemoteError> {
        let error = match failure {
            Failure::NotStarted => {
                self.refusals = self.refusals.saturating_add(1);
                return Ok(Duration::from_millis((self.refusals - 1).min(50).into()));
            }
            // Another replica may have room, but a key stays with its own.
            Failure::Shed { replica, .. } if self.shed_by.is_none() && !routed => {
                self.shed_by = Some(replica);
                return Ok(Duration::ZERO);
            }
            Failure::Lost(_) if !no_retry && self.losses < MAX_LOSSES => {
                self.losses += 1;
                return Ok(Duration::ZERO);
            }
            Failure::Shed { cause, .. } => RemoteError::refused(RemoteErrorKind::Overloaded, cause),
            Failure::Lost(cause) => RemoteError::interrupted(RemoteErrorKind::Unavailable, cause),
            Failure::Final(error) => error,
        };
        Err(error.after_attempt(self.losses > 0))
    }
}

pub(super) async fn call(edge: &Edge, call: Outgoing) -> Result<Bytes, RemoteError> {
    let Outgoing { method: index, key, deadline, baggage, payload } = call;
    let method = &edge.methods[index];
    let (Target::Remote(transport), Some(metrics)) = (&edge.target, &method.metrics.remote) else {
        return Err(super::edge::misplaced());
    };
    if payload.len() > edge.limits.max_message.0 {
        return Err(too_large("request", payload.len(), edge.limits.max_message));
    }
    metrics.request_bytes.observe(payload.len() as f64);

    let (caller, sent) = (edge.caller_id, AtomicBool::new(false));
    let mut attempt =
        Attempt { caller, method: index, key, deadline, baggage, payload, avoid: None, sent };
    let mut history = History::default();
    let attempts = async {
        loop {
            let failure = match transport.attempt(&attempt).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            let pause = history.after(failure, method.spec.no_retry, key.is_some())?;
            (attempt.avoid, attempt.sent) = (history.shed_by, AtomicBool::new(false));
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
            history.losses > 0,
            format_args!("no replica took the call before the deadline: {}", transport.obstacle()),
        )),
    }
}

pub(super) fn too_large(what: &str, size: usize, limit: ByteSize) -> RemoteError {
    let message = format_args!("the {what} is {size} bytes, and `max_message` is {limit}");
    RemoteError::new(RemoteErrorKind::TooLarge, what != "request", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost() -> Failure {
        Failure::Lost("reset".to_owned())
    }

    fn shed() -> Failure {
        Failure::Shed { replica: 1, cause: "full".to_owned() }
    }

    #[test]
    fn a_lost_call_is_sent_four_times_in_all() {
        let mut history = History::default();
        assert!((0..3).all(|_| history.after(lost(), false, false).is_ok()));
        assert!(history.after(lost(), false, false).unwrap_err().may_have_run());
    }

    #[test]
    fn a_no_retry_call_is_sent_again_only_if_it_did_not_start() {
        let mut history = History::default();
        assert!((0..100).all(|_| history.after(Failure::NotStarted, true, false).is_ok()));
        assert!(history.after(lost(), true, false).is_err());
    }

    #[test]
    fn a_refusal_after_a_loss_may_have_run() {
        let mut history = History::default();
        assert!(!history.after(shed(), false, true).unwrap_err().may_have_run());
        history.after(lost(), false, true).unwrap();
        assert!(history.after(shed(), false, true).unwrap_err().may_have_run());
    }

    #[test]
    fn a_shed_call_tries_one_other_replica() {
        let mut history = History::default();
        assert!(history.after(shed(), false, false).is_ok());
        assert_eq!(
            history.after(shed(), false, false).unwrap_err().kind(),
            RemoteErrorKind::Overloaded
        );
    }
}
