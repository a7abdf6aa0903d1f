//! Whether a call is sent again.

use std::time::Duration;

use crate::{RemoteError, RemoteErrorKind};

/// How often a call may be lost after it left. A call that kills its replica stops here.
const MAX_LOSSES: u32 = 3;

/// How an attempt failed.
#[derive(Debug)]
pub(crate) enum AttemptError {
    /// The call surely did not start, and the replica takes no more.
    NotStarted,
    /// The call did not start, since this replica is at its limit.
    Shed { replica: u64, cause: String },
    /// The call may have run.
    Lost(String),
    /// No other attempt would fare better.
    Final(RemoteError),
}

/// The failed attempts at one call.
#[derive(Default)]
pub(crate) struct Retries {
    no_retry: bool,
    routed: bool,
    refusals: u32,
    losses: u32,
    shed_by: Option<u64>,
}

impl Retries {
    pub(crate) fn new(no_retry: bool, routed: bool) -> Self {
        Self { no_retry, routed, ..Self::default() }
    }

    /// The replica that has shed the call, if one has.
    pub(crate) fn shed_by(&self) -> Option<u64> {
        self.shed_by
    }

    /// Whether one of the attempts so far may have run.
    pub(crate) fn may_have_run(&self) -> bool {
        self.losses > 0
    }

    /// How long to pause before the next attempt, or the error to end on.
    pub(crate) fn after(&mut self, failure: AttemptError) -> Result<Duration, RemoteError> {
        let error = match failure {
            AttemptError::NotStarted => {
                self.refusals = self.refusals.saturating_add(1);
                return Ok(Duration::from_millis((self.refusals - 1).min(50).into()));
            }
            // Another replica may have room, but a routed call stays with the replica of its key.
            AttemptError::Shed { replica, .. } if self.shed_by.is_none() && !self.routed => {
                self.shed_by = Some(replica);
                return Ok(Duration::ZERO);
            }
            AttemptError::Lost(_) if !self.no_retry && self.losses < MAX_LOSSES => {
                self.losses += 1;
                return Ok(Duration::ZERO);
            }
            AttemptError::Shed { cause, .. } => {
                RemoteError::refused(RemoteErrorKind::Overloaded, cause)
            }
            AttemptError::Lost(cause) => {
                RemoteError::interrupted(RemoteErrorKind::Unavailable, cause)
            }
            AttemptError::Final(error) => error,
        };
        Err(error.after_attempt(self.may_have_run()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost() -> AttemptError {
        AttemptError::Lost("reset".to_owned())
    }

    fn shed() -> AttemptError {
        AttemptError::Shed { replica: 1, cause: "full".to_owned() }
    }

    #[test]
    fn a_lost_call_is_sent_four_times_in_all() {
        let mut retries = Retries::new(false, false);
        assert!((0..3).all(|_| retries.after(lost()).is_ok()));
        assert!(retries.after(lost()).unwrap_err().may_have_run());
    }

    #[test]
    fn a_no_retry_call_is_sent_again_only_if_it_did_not_start() {
        let mut retries = Retries::new(true, false);
        assert!((0..100).all(|_| retries.after(AttemptError::NotStarted).is_ok()));
        assert!(retries.after(lost()).is_err());
    }

    #[test]
    fn a_refusal_after_a_loss_may_have_run() {
        let mut retries = Retries::new(false, true);
        assert!(!retries.after(shed()).unwrap_err().may_have_run());
        retries.after(lost()).unwrap();
        assert!(retries.after(shed()).unwrap_err().may_have_run());
    }

    #[test]
    fn a_shed_call_tries_one_other_replica() {
        let mut retries = Retries::new(false, false);
        assert!(retries.after(shed()).is_ok());
        assert_eq!(retries.after(shed()).unwrap_err().kind(), RemoteErrorKind::Overloaded);
    }
}
