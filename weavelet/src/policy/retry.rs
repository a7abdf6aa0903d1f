//! Whether a call is sent again.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::{RemoteError, RemoteErrorKind};

/// What a retry costs, of which each call earns [`EARNED`]: 15 retries for 100 calls.
const COST: usize = 100;
const EARNED: usize = 15;
/// How many retries after refusals can be saved up, and how many there are at first.
const MOST_SAVED: usize = 30;
const FIRST_SAVED: usize = 10;

/// How an attempt failed.
#[derive(Debug)]
pub(crate) enum AttemptError {
    /// The call surely did not start, and the replica takes no more.
    NotStarted,
    /// The call did not start, since the replica has no memory for its arguments just now.
    NoRoom,
    /// The call did not start, for a reason that may be this replica's alone.
    Refused { replica: u64, error: RemoteError },
    /// The call may have run.
    Lost(String),
    /// No other attempt would fare better.
    Final(RemoteError),
}

impl AttemptError {
    /// For an error that `replica` has answered with.
    pub(crate) fn answered(replica: u64, error: RemoteError) -> Self {
        let is_local =
            matches!(error.kind(), RemoteErrorKind::Overloaded | RemoteErrorKind::Unavailable);
        if is_local && !error.may_have_run() {
            Self::Refused { replica, error }
        } else {
            Self::Final(error)
        }
    }

    /// For a replica that is at a limit.
    pub(crate) fn shed(replica: u64, cause: String) -> Self {
        Self::Refused { replica, error: RemoteError::refused(RemoteErrorKind::Overloaded, cause) }
    }

    /// For a call whose stream has been read, and so cannot be sent again.
    pub(crate) fn after_reading(self) -> Self {
        let lost = |cause: &str| RemoteError::interrupted(RemoteErrorKind::Unavailable, cause);
        Self::Final(match self {
            Self::Final(error) | Self::Refused { error, .. } => error.after_attempt(true),
            Self::Lost(cause) => lost(&cause),
            Self::NotStarted | Self::NoRoom => lost("the replica has stopped"),
        })
    }

    /// Why the call may have run, if it may.
    pub(crate) fn cause_of_loss(&self) -> Option<String> {
        if let Self::Lost(cause) = self { Some(cause.clone()) } else { None }
    }

    /// For a call that has no other replica to go to.
    pub(crate) fn with_no_other_replica(self) -> Self {
        match self {
            Self::Refused { error, .. } => Self::Final(error),
            other => other,
        }
    }
}

/// Keeps the retries to one component to a share of its calls, so that they do not feed an outage.
pub(crate) struct RetryBudget {
    refused: Savings,
    /// One crash loses all the calls that are under way there, so this one begins with as many.
    lost: Savings,
}

struct Savings {
    saved: AtomicUsize,
    most: usize,
}

impl Savings {
    fn new(retries: usize, most: usize) -> Self {
        Self { saved: AtomicUsize::new(retries * COST), most: most * COST }
    }

    fn earn(&self) {
        // While all is well this only reads, so threads do not contend for it.
        if self.saved.load(Relaxed) < self.most {
            self.saved.fetch_add(EARNED, Relaxed);
        }
    }

    fn spend(&self) -> bool {
        self.saved.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(COST)).is_ok()
    }
}

impl RetryBudget {
    pub(crate) fn new(max_calls: usize) -> Self {
        Self {
            refused: Savings::new(FIRST_SAVED, MOST_SAVED),
            lost: Savings::new(max_calls, max_calls),
        }
    }

    /// The retries of a new call.
    pub(crate) fn begin(&self, may_run_twice: bool, routed: bool) -> Retries<'_> {
        self.refused.earn();
        self.lost.earn();
        Retries {
            budget: self,
            may_run_twice,
            routed,
            misses: 0,
            was_lost: false,
            refused_by: None,
        }
    }
}

/// The failed attempts at one call.
pub(crate) struct Retries<'a> {
    budget: &'a RetryBudget,
    may_run_twice: bool,
    routed: bool,
    /// How often it has gone to a replica that no longer took calls.
    misses: u32,
    was_lost: bool,
    refused_by: Option<u64>,
}

impl Retries<'_> {
    /// The replica that has refused the call, if one has.
    pub(crate) fn refused_by(&self) -> Option<u64> {
        self.refused_by
    }

    /// Whether one of the attempts so far may have run.
    pub(crate) fn may_have_run(&self) -> bool {
        self.was_lost
    }

    /// How long to pause before the next attempt, or the error to end on.
    pub(crate) fn after(&mut self, failure: AttemptError) -> Result<Duration, RemoteError> {
        let error = match failure {
            AttemptError::NotStarted => {
                self.misses = self.misses.saturating_add(1);
                return Ok(Duration::from_millis((self.misses - 1).min(50).into()));
            }
            // Each attempt sends the arguments anew, so the pauses soon grow long.
            AttemptError::NoRoom => {
                self.misses = self.misses.saturating_add(1);
                return Ok(Duration::from_millis(10 << self.misses.min(6)));
            }
            AttemptError::Refused { replica, error } => {
                // A routed call stays with the replica of its key, however busy that is.
                let stays = self.routed && error.kind() == RemoteErrorKind::Overloaded;
                if !stays
                    && self.refused_by.replace(replica).is_none()
                    && self.budget.refused.spend()
                {
                    return Ok(Duration::ZERO);
                }
                error
            }
            // Only once, since it may be the call itself that kills each replica that takes it.
            AttemptError::Lost(_)
                if self.may_run_twice && !self.was_lost && self.budget.lost.spend() =>
            {
                self.was_lost = true;
                return Ok(Duration::ZERO);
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
        AttemptError::shed(1, "full".to_owned())
    }

    #[test]
    fn a_retry_call_is_sent_once_more_after_a_loss_and_once_more_after_a_refusal() {
        let budget = RetryBudget::new(10);
        for failure in [lost, shed] {
            let mut retries = budget.begin(true, false);
            assert!(retries.after(failure()).is_ok() && retries.after(failure()).is_err());
        }
    }

    #[test]
    fn any_other_call_is_sent_again_only_if_it_did_not_start() {
        let budget = RetryBudget::new(10);
        let mut retries = budget.begin(false, false);
        assert!((0..100).all(|_| retries.after(AttemptError::NotStarted).is_ok()));
        assert!(retries.after(shed()).is_ok() && retries.after(lost()).is_err());
    }

    #[test]
    fn a_refusal_after_a_loss_may_have_run() {
        let budget = RetryBudget::new(10);
        let mut retries = budget.begin(true, true);
        assert!(!retries.after(shed()).unwrap_err().may_have_run());
        retries.after(lost()).unwrap();
        assert!(retries.after(shed()).unwrap_err().may_have_run());
    }

    #[test]
    fn an_outage_adds_at_most_a_fifth_to_the_load() {
        for failure in [lost, shed] {
            let budget = RetryBudget::new(30);
            let retried = (0..1000).filter(|_| budget.begin(true, false).after(failure()).is_ok());
            assert!((150..=200).contains(&retried.count()));
        }
    }
}
