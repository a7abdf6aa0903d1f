//! Claims, begins and ends a schedule's rounds.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::rollout::schedule::{self as files, Record};

use super::{Firings, State, record};
use crate::Result;
use crate::base::lock::{self, Excludes};
use crate::telemetry::logs::warn_once;
use crate::telemetry::metrics::{Gauge, Labels};
use crate::telemetry::trace::OpenSpan;

/// The wall clock may be set meanwhile, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
/// How often a schedule that a rollout has paused looks again.
const PAUSED_SLEEP: Duration = Duration::from_millis(250);

#[derive(Labels)]
struct ScheduleLabels {
    schedule: String,
}

static LAST_SUCCESS: Gauge<ScheduleLabels> = Gauge::new(
    "serviceweaver_schedule_last_success_seconds",
    "When a round of the schedule last succeeded, in seconds since 1970.",
);

/// Dropping it lets the next round begin, in any process of this host.
pub(super) struct Round {
    _lock: File,
    pub(super) due: i64,
    /// As it was before the round was claimed, and after that.
    unclaimed: Record,
    pub(super) record: Record,
    pub(super) span: Option<Box<OpenSpan>>,
    pub(super) task: Option<tokio::task::Id>,
    firing: Option<u64>,
    pub(super) began: i64,
    pub(super) has_failed: bool,
}

/// What a look at the record has led to.
enum Turn {
    Claimed(Box<Round>),
    Sleep(Duration),
    Paused,
}

impl State {
    pub(super) fn cron(&self) -> &str {
        self.timetable.as_ref().map_or("", |timetable| &timetable.text)
    }

    /// What tells it to give no more rounds. `None` between two terms.
    pub(super) fn ending(&self) -> Option<CancellationToken> {
        self.tenure
            .as_ref()
            .map_or(Some(self.shutdown.clone()), |tenure| tenure.ending.lock().clone())
    }

    fn time(&self) -> SystemTime {
        self.tenure.as_ref().and_then(|tenure| tenure.time()).unwrap_or_else(SystemTime::now)
    }

    /// In seconds since 1970.
    pub(super) fn now(&self) -> i64 {
        self.time().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
    }

    /// If this is dropped, the next call gives the round that it has claimed.
    pub(super) async fn wait(&self) -> Round {
        loop {
            if let Some(tenure) = self.tenure.as_ref().filter(|_| self.claimed.lock().is_some()) {
                tenure.confirmed().await;
            }
            if let Some(round) = self.claimed.lock().take() {
                return round;
            }
            match self.try_to_claim().await {
                Ok(Turn::Claimed(round)) => *self.claimed.lock() = Some(*round),
                Ok(Turn::Sleep(time)) => {
                    let fired = self.firings.until(|firings| firings.asked > firings.begun);
                    let _ = tokio::time::timeout(time, fired).await;
                }
                Ok(Turn::Paused) => tokio::time::sleep(PAUSED_SLEEP).await,
                Err(error) => {
                    let label = &self.label;
                    warn_once(
                        format!("`{label}` cannot run, and will be tried again: {error}"),
                        None,
                    );
                    tokio::time::sleep(LONGEST_SLEEP).await;
                }
            }
        }
    }

    /// Leaves the due time of a round that has not begun to a later term.
    pub(super) fn withdraw_claim(&self) {
        if let Some(round) = self.claimed.lock().take() {
            // If this fails, the round is seen as cut short.
            let _ = self.write(&round.unclaimed);
        }
    }

    /// A round keeps its lock until its end has been recorded, since it would otherwise count as cut.
    pub(super) fn end_round(&self) -> Result<()> {
        let mut current = self.round.lock();
        let Some(Round { record, span, firing, has_failed, .. }) = &mut *current else {
            return Ok(());
        };
        let finished = if *has_failed { record.finished } else { Some(self.now()) };
        let ended = Record { open: None, cut: None, finished, ..record.clone() };
        self.write(&ended)?;
        self.publish(&ended);
        span.iter_mut().filter(|_| !*has_failed).for_each(|span| span.succeed());
        firing.inspect(|&firing| self.firings.change(|firings| firings.ended = firing));
        *current = None;
        self.is_in_round.change(|is_in_round| *is_in_round = false);
        Ok(())
    }

    fn path(&self) -> PathBuf {
        files::record_file(&self.node.state_dir, &self.key)
    }

    /// Under a lease the file is only a copy, for a rollout and for a release without `failover`.
    fn write(&self, record: &Record) -> Result<()> {
        record::write(record, &self.path())?;
        self.tenure.iter().for_each(|tenure| tenure.store(&self.key, record));
        Ok(())
    }

    fn publish(&self, record: &Record) {
        let labels = ScheduleLabels { schedule: self.label.clone() };
        record.finished.inspect(|&time| LAST_SUCCESS.with(&labels).set(time as f64));
    }

    async fn try_to_claim(&self) -> Result<Turn> {
        self.end_round()?;
        let dir = self.node.state_dir()?;
        let excludes = if self.tenure.is_some() { Excludes::Unleased } else { Excludes::All };
        let lock = lock::acquire(&files::lock_file(dir, &self.key), &self.label, excludes).await?;
        // Nothing is awaited from here on, so no time is taken without being returned.
        if files::is_paused(dir) || self.paused_until.lock().is_some_and(|end| Instant::now() < end)
        {
            return Ok(Turn::Paused);
        }
        let now = self.now();
        let in_file = record::read(&self.path())?;
        let leased = self.tenure.as_ref().map(|tenure| tenure.record(&self.key));
        // A release without `failover` may have run here since the store was last written.
        let known = [in_file.clone(), leased.clone().flatten()];
        let stored = known.into_iter().flatten().max_by_key(|record| record.last);
        let unclaimed = record::review(stored.clone(), self.cron(), now);
        let mut record = unclaimed.clone();
        let is_fired = self.firings.read(|firings| firings.asked > firings.begun);
        if is_fired {
            record.open = Some(files::Round { due: now, attempt: 1 });
        } else if let Some(timetable) = &self.timetable {
            record::begin_due(&mut record, timetable, self.retries, now);
        }
        if leased.iter().chain([&in_file]).any(|copy| copy.as_ref() != Some(&record)) {
            self.write(&record)?;
        }
        if stored.is_some_and(|stored| stored.open.is_some()) {
            tracing::error!("the last round of `{}` was cut short", self.label);
        }
        self.publish(&record);

        let Some(files::Round { due, .. }) = record.open else {
            let next = self.timetable.as_ref().and_then(|timetable| timetable.after(record.since));
            let next = next.map(|next| UNIX_EPOCH + Duration::from_secs(next.unsigned_abs()));
            let left = next.map(|next| next.duration_since(self.time()).unwrap_or_default());
            return Ok(Turn::Sleep(left.map_or(LONGEST_SLEEP, |left| left.min(LONGEST_SLEEP))));
        };
        let begin = |firings: &mut Firings| {
            firings.begun += 1;
            firings.begun
        };
        let firing = is_fired.then(|| self.firings.change(begin));
        let round = Round {
            _lock: lock,
            due,
            unclaimed,
            record,
            span: None,
            task: None,
            firing,
            began: now,
            has_failed: false,
        };
        Ok(Turn::Claimed(Box::new(round)))
    }
}
