//! A singleton's lease, as its component and its schedules see it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::rollout::lease::Holder;
use weavelet_wire::operator::rollout::schedule::Record;

use crate::base::watched::Watched;
use crate::policy::lease::Candidate;

/// What lets one replica of a singleton with `failover` run. It is cheap to clone.
///
/// A holder that cannot renew its lease stops before another begins. But a write that it has sent may
/// still be on its way, and a thread that blocks cannot be stopped. Where that matters, *fence* the write: store the
/// term with the data, and have the database refuse an earlier one.
///
/// ```
/// # use weavelet::{Lease, Result};
/// # #[weavelet::interface] trait Reports {}
/// # impl Reports for Writer {}
/// # async fn execute(_: &str, _: u64) -> Result<()> { Ok(()) }
/// struct Writer(Lease);
///
/// #[weavelet::component(Reports, singleton, failover)]
/// impl Writer {
///     async fn start(lease: Lease) -> Result<Self> {
///         Ok(Self(lease))
///     }
///
///     async fn run(&self) -> Result<()> {
///         let Some(term) = self.0.term() else { return Ok(()) };
///         execute("UPDATE report SET text = 'new', term = $1 WHERE term <= $1", term).await
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Lease(Source);

#[derive(Clone)]
enum Source {
    Store(Arc<Tenure>),
    /// The only replica has one term.
    Alone(u64),
}

impl Lease {
    pub(crate) fn of(tenure: Option<&Arc<Tenure>>) -> Self {
        let millis = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Self(tenure.cloned().map_or_else(|| Source::Alone(millis()), Source::Store))
    }

    /// A number that grows with each holder, and fits an `i64`. `None` while this replica is not the holder.
    ///
    /// During a rollout, the release that does not have the lease takes calls too, so a method may see `None`.
    /// With one replica and no `[leases]`, the number is the time at which the component has started.
    pub fn term(&self) -> Option<u64> {
        match &self.0 {
            Source::Store(tenure) => tenure.term(),
            Source::Alone(term) => Some(*term),
        }
    }
}

impl std::fmt::Debug for Lease {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Lease").field(&self.term()).finish()
    }
}

/// What the task that keeps a lease shares with the work that needs it.
pub(crate) struct Tenure {
    pub(crate) candidate: Watched<Candidate>,
    /// What asks the work of the present term to end. `None` between terms.
    pub(crate) ending: Mutex<Option<CancellationToken>>,
    /// The store's time, and when that was heard.
    pub(crate) clock: Mutex<Option<(SystemTime, Instant)>>,
    /// Why the last request has failed.
    pub(crate) error: Mutex<Option<String>>,
}

impl Tenure {
    pub(crate) fn new(own: Holder) -> Arc<Self> {
        let candidate = Watched::new(Candidate::new(own));
        Arc::new(Self {
            candidate,
            ending: Mutex::default(),
            clock: Mutex::default(),
            error: Mutex::default(),
        })
    }

    pub(crate) fn term(&self) -> Option<u64> {
        self.candidate.read(|candidate| candidate.term(Instant::now().into_std()))
    }

    /// The store's time, on which all hosts agree.
    pub(super) fn time(&self) -> Option<SystemTime> {
        self.clock.lock().map(|(time, heard)| time + heard.elapsed())
    }

    pub(super) fn record(&self, key: &str) -> Option<Record> {
        self.candidate.change(|candidate| candidate.records()?.get(key).cloned())
    }

    pub(super) fn store(&self, key: &str, record: &Record) {
        self.candidate
            .change(|candidate| candidate.records()?.insert(key.to_owned(), record.clone()));
    }

    /// Ends when the store has all records, at a moment within the term.
    pub(super) async fn confirmed(&self) {
        self.candidate.until(|candidate| candidate.is_confirmed(Instant::now().into_std())).await;
    }

    /// Whether the time that `end` gives has come. With none, it has.
    pub(crate) fn has_passed(&self, end: End) -> bool {
        self.left(end).is_zero()
    }

    fn left(&self, end: End) -> Duration {
        self.candidate
            .read(end)
            .map_or(Duration::ZERO, |end| end.saturating_duration_since(Instant::now().into_std()))
    }

    /// Waits for that.
    pub(crate) async fn passed(&self, end: End) {
        while !self.has_passed(end) {
            let lost = self.candidate.until(|candidate| end(candidate).is_none());
            let _ = tokio::time::timeout(self.left(end), lost).await;
        }
    }
}

/// One of the times at which something of a term ends.
type End = fn(&Candidate) -> Option<std::time::Instant>;
