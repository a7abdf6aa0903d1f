//! Work at set times.

mod record;
mod timetable;

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::control::ScheduleStatus;
use weavelet_wire::operator::rollout::schedule::{self as files, Record};

use super::NodeInfo;
use crate::Result;
use crate::base::context::Scope;
use crate::base::lock;
use crate::base::watched::Watched;
use crate::telemetry::logs::warn_once;
use crate::telemetry::metrics::{Gauge, Labels};
use crate::telemetry::trace::{self, OpenSpan};
use timetable::now;

pub(crate) use timetable::Timetable;

/// The wall clock may be set meanwhile, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
/// How often a schedule that a rollout has paused looks again.
const PAUSED_SLEEP: Duration = Duration::from_millis(250);
/// A round that has lasted for this many seconds, and past the next due time, may have died with its task.
const LONG_ROUND: i64 = 3600;

#[derive(Labels)]
struct ScheduleLabels {
    schedule: String,
}

static LAST_SUCCESS: Gauge<ScheduleLabels> = Gauge::new(
    "serviceweaver_schedule_last_success_seconds",
    "When a round of the schedule last succeeded, in seconds since 1970.",
);

/// The times at which a singleton does some work.
///
/// ```
/// # use weavelet::{Result, Schedule};
/// # #[weavelet::interface] trait Reports {}
/// # impl Reports for Nightly {}
/// struct Nightly(Schedule);
///
/// #[weavelet::component(Reports, singleton)]
/// impl Nightly {
///     async fn start(#[weavelet(cron = "0 3 * * * Europe/Berlin")] nightly: Schedule) -> Result<Self> {
///         Ok(Self(nightly))
///     }
///
///     async fn run(&self) -> Result<()> {
///         while let Some(due) = self.0.next().await {
///             tracing::info!(?due, "one round of work");
///         }
///         Ok(())
///     }
/// }
/// ```
///
/// The expression has the five fields of a crontab, or six with the seconds first. With six, give a
/// weekday by its name, since programs disagree on their numbers. A time zone may follow; the default
/// is UTC. A setting with the parameter's name replaces it: `nightly = "0 4 * * *"` under `[Reports]`.
///
/// - A round lasts until the next call of [`next`](Self::next), and rounds never overlap.
/// - A due time runs once, across restarts, rollouts and moves to another host. A rollout lets a round
///   under way finish, for up to an hour. On Kubernetes the record of rounds outlives its pod only in a claim at `/state`.
/// - A round that a stop or a crash cuts short is not repeated, and `weaver status` fails until a later one
///   has finished. With `#[weavelet(cron = "…", retry)]` it runs again, up to twice.
/// - `weaver status` also fails if a round has lasted for an hour and past the next due time, as when its task has died.
/// - If times were missed, because the node was down or a round was long, the latest runs once.
/// - A fixed time that daylight saving skips runs when the clocks have changed. One that it repeats
///   runs once.
///
/// `weaver status` shows the last time and the next, and `weaver fire` runs a round now. A test calls
/// [`TestApp::fire`](crate::testing::TestApp::fire).
#[derive(Clone)]
pub struct Schedule(Arc<State>);

struct State {
    /// The parameter's name.
    name: &'static str,
    /// `Component.name`, and the same with the component's full name.
    label: String,
    key: String,
    timetable: Option<Timetable>,
    /// Whether a round that was cut short runs again.
    retries: bool,
    node: NodeInfo,
    shutdown: CancellationToken,
    /// Until its rounds are asked for, the record may be that of another deployment.
    is_in_use: AtomicBool,
    round: Mutex<Option<Round>>,
    is_in_round: Watched<bool>,
    /// On Kubernetes a rollout cannot reach the state directory, and asks for its pause.
    paused_until: Mutex<Option<Instant>>,
    firings: Watched<Firings>,
}

/// Dropping it lets the next round begin, in any process of this host.
struct Round {
    _lock: File,
    /// As it was written when the round began.
    record: Record,
    span: Option<Box<OpenSpan>>,
    firing: Option<u64>,
    began: i64,
    has_failed: bool,
}

/// Counts the rounds that a test or an operator has asked for.
#[derive(Default)]
struct Firings {
    asked: u64,
    begun: u64,
    ended: u64,
}

impl Schedule {
    /// `component` is the shortest name and the full one. With no timetable, only a test fires it.
    pub(crate) fn new(
        component: [&str; 2],
        name: &'static str,
        timetable: Option<Timetable>,
        retries: bool,
        node: NodeInfo,
        shutdown: CancellationToken,
    ) -> Self {
        let [label, key] = component.map(|component| format!("{component}.{name}"));
        Self(Arc::new(State {
            name,
            label,
            key,
            timetable,
            retries,
            node,
            shutdown,
            is_in_use: AtomicBool::new(false),
            round: Mutex::default(),
            is_in_round: Watched::default(),
            paused_until: Mutex::default(),
            firings: Watched::default(),
        }))
    }

    /// Ends the last round, waits for the next, and gives its due time. `None` when it is time to stop.
    pub async fn next(&self) -> Option<SystemTime> {
        let state = &*self.0;
        state.is_in_use.store(true, Ordering::Relaxed);
        // If this fails, the wait for the next round tries again, and says why.
        let _ = state.end_round();
        let begin_trace = |trace| {
            // Outside a component's scope, it would stay with the thread.
            if Scope::with(|scope| scope.origin.is_some()) {
                Scope::replace_trace(trace);
            }
        };
        begin_trace(None);
        let (due, round) = state.shutdown.run_until_cancelled(state.wait()).await?;
        let (trace, span) = trace::begin_job(&state.label);
        begin_trace(Some(trace));
        *state.round.lock() = Some(Round { span, ..round });
        state.is_in_round.change(|is_in_round| *is_in_round = true);
        Some(UNIX_EPOCH + Duration::from_secs(due.unsigned_abs()))
    }

    /// Says that the round under way has failed, for a loop that logs its error and goes on.
    ///
    /// The round then does not count in `serviceweaver_schedule_last_success_seconds`. It does not run again.
    pub fn fail(&self) {
        self.0.round.lock().iter_mut().for_each(|round| round.has_failed = true);
    }

    /// `component` is a full name.
    pub(crate) fn is_of(&self, component: &str) -> bool {
        self.0.key.rsplit_once('.').is_some_and(|(owner, _)| owner == component)
    }

    pub(crate) async fn round_ended(&self) {
        self.0.is_in_round.until(|is_in_round| !is_in_round).await;
    }

    pub(crate) fn pause_for(&self, time: Duration) {
        *self.0.paused_until.lock() = Instant::now().checked_add(time);
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.0.name == name || self.0.label == name
    }

    /// Has one round run now, and waits for its end.
    pub(crate) async fn fire(&self) {
        let own = self.0.firings.change(|firings| {
            firings.asked += 1;
            firings.asked
        });
        self.0.firings.until(|firings| firings.ended >= own).await;
    }

    pub(crate) fn status(&self) -> ScheduleStatus {
        let State { label, key, timetable, node, is_in_use, round, .. } = &*self.0;
        let record = record::read(&files::record_file(&node.state_dir, key)).ok().flatten();
        let record = record.filter(|_| is_in_use.load(Ordering::Relaxed)).unwrap_or_default();
        let under_way = round.lock().as_ref().and_then(|round| round.record.open);
        let after = |time| timetable.as_ref().and_then(|timetable| timetable.after(time));
        let next = after(record.since.max(now()));
        let began = round.lock().as_ref().map(|round| round.began);
        let is_overdue = began.is_some_and(|began| {
            after(began).is_some_and(|due| due.max(began + LONG_ROUND) < now())
        });
        ScheduleStatus {
            name: label.clone(),
            cron: self.0.cron().to_owned(),
            last: record.last.map(i64::unsigned_abs),
            next: next.map(i64::unsigned_abs),
            under_way: under_way.map(|round| round.due.unsigned_abs()),
            is_overdue,
            cut: record.cut.map(|round| round.due.unsigned_abs()),
        }
    }
}

/// What a look at the record has led to.
enum Turn {
    /// With its due time.
    Begun(i64, Round),
    Sleep(Duration),
    Paused,
}

impl State {
    fn cron(&self) -> &str {
        self.timetable.as_ref().map_or("", |timetable| &timetable.text)
    }

    async fn wait(&self) -> (i64, Round) {
        loop {
            match self.try_to_begin().await {
                Ok(Turn::Begun(due, round)) => return (due, round),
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

    /// A round keeps its lock until its end has been recorded, since it would otherwise count as cut.
    fn end_round(&self) -> Result<()> {
        let mut current = self.round.lock();
        let Some(Round { record, span, firing, has_failed, .. }) = &mut *current else {
            return Ok(());
        };
        let finished = if *has_failed { record.finished } else { Some(now()) };
        let ended = Record { open: None, cut: None, finished, ..record.clone() };
        record::write(&ended, &files::record_file(&self.node.state_dir, &self.key))?;
        self.publish(&ended);
        span.iter_mut().filter(|_| !*has_failed).for_each(|span| span.succeed());
        firing.inspect(|&firing| self.firings.change(|firings| firings.ended = firing));
        *current = None;
        self.is_in_round.change(|is_in_round| *is_in_round = false);
        Ok(())
    }

    fn publish(&self, record: &Record) {
        let labels = ScheduleLabels { schedule: self.label.clone() };
        record.finished.inspect(|&time| LAST_SUCCESS.with(&labels).set(time as f64));
    }

    async fn try_to_begin(&self) -> Result<Turn> {
        self.end_round()?;
        let dir = self.node.state_dir()?;
        let lock = lock::acquire(&files::lock_file(dir, &self.key), &self.label).await?;
        // Nothing is awaited from here on, so no time is taken without being returned.
        if files::is_paused(dir) || self.paused_until.lock().is_some_and(|end| Instant::now() < end)
        {
            return Ok(Turn::Paused);
        }
        let path = files::record_file(dir, &self.key);
        let now = now();
        let stored = record::read(&path)?;
        let mut record = record::review(stored.clone(), self.cron(), now);
        let is_fired = self.firings.read(|firings| firings.asked > firings.begun);
        if is_fired {
            record.open = Some(files::Round { due: now, attempt: 1 });
        } else if let Some(timetable) = &self.timetable {
            record::begin_due(&mut record, timetable, self.retries, now);
        }
        if stored.as_ref() != Some(&record) {
            record::write(&record, &path)?;
        }
        if stored.is_some_and(|stored| stored.open.is_some()) {
            tracing::error!("the last round of `{}` was cut short", self.label);
        }
        self.publish(&record);

        let Some(files::Round { due, .. }) = record.open else {
            let next = self.timetable.as_ref().and_then(|timetable| timetable.after(record.since));
            let next = next.map(|next| UNIX_EPOCH + Duration::from_secs(next.unsigned_abs()));
            let left = next.map(|next| next.duration_since(SystemTime::now()).unwrap_or_default());
            return Ok(Turn::Sleep(left.map_or(LONGEST_SLEEP, |left| left.min(LONGEST_SLEEP))));
        };
        let begin = |firings: &mut Firings| {
            firings.begun += 1;
            firings.begun
        };
        let firing = is_fired.then(|| self.firings.change(begin));
        Ok(Turn::Begun(
            due,
            Round { _lock: lock, record, span: None, firing, began: now, has_failed: false },
        ))
    }
}

impl std::fmt::Debug for Schedule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Schedule").field(&self.0.label).finish()
    }
}
