//! Work at set times.

mod record;
mod timetable;

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use weavelet_wire::control::ScheduleStatus;

use super::NodeInfo;
use crate::Result;
use crate::base::context::Scope;
use crate::base::lock;
use crate::base::watched::Watched;
use crate::telemetry::logs::warn_once;
use crate::telemetry::trace::{self, OpenSpan};
use record::Record;
use timetable::now;

pub(crate) use timetable::Timetable;

/// The wall clock may be set meanwhile, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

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
/// The expression has five fields, or six with the seconds first. A time zone may follow; the default
/// is UTC. A setting with the parameter's name replaces it: `nightly = "0 4 * * *"` under `[Reports]`.
///
/// - A round lasts until the next call of [`next`](Self::next), and rounds never overlap.
/// - A due time never runs twice, across restarts and rollouts. It is noted in the state directory
///   before its round begins, so a round that a crash cuts short is not repeated. A component that
///   moves to another host starts with no such notes.
/// - If times were missed, because the node was down or a round was long, the latest runs once.
/// - A fixed time that daylight saving skips runs when the clocks have changed. One that it repeats
///   runs once.
///
/// `weaver status` shows the last time and the next. A test calls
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
    node: NodeInfo,
    shutdown: CancellationToken,
    round: Mutex<Option<Round>>,
    firings: Watched<Firings>,
}

/// Dropping it lets the next round begin, in any process of this host.
struct Round {
    _lock: File,
    span: Option<Box<OpenSpan>>,
    firing: Option<u64>,
}

/// Counts the rounds that a test has asked for.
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
        node: NodeInfo,
        shutdown: CancellationToken,
    ) -> Self {
        let ([label, key], (round, firings)) =
            (component.map(|own| format!("{own}.{name}")), Default::default());
        Self(Arc::new(State { name, label, key, timetable, node, shutdown, round, firings }))
    }

    /// Ends the last round, waits for the next, and gives its due time. `None` when it is time to stop.
    pub async fn next(&self) -> Option<SystemTime> {
        let state = &*self.0;
        if let Some(Round { span, firing, .. }) = state.round.lock().take() {
            span.into_iter().for_each(|mut span| span.succeed());
            firing.inspect(|&firing| state.firings.change(|firings| firings.ended = firing));
        }
        let begin_trace = |trace| {
            // Outside a component's scope, it would stay with the thread.
            if Scope::with(|scope| scope.origin.is_some()) {
                Scope::replace_trace(trace);
            }
        };
        begin_trace(None);
        let (due, lock, firing) = state.shutdown.run_until_cancelled(state.wait()).await?;
        let (trace, span) = trace::begin_job(&state.label);
        begin_trace(Some(trace));
        *state.round.lock() = Some(Round { _lock: lock, span, firing });
        Some(UNIX_EPOCH + Duration::from_secs(due.unsigned_abs()))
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
        let State { label, key, timetable, node, .. } = &*self.0;
        let record = Record::read(&record::path(&node.state_dir, key, "json")).ok().flatten();
        let since = record.as_ref().map_or(0, |record| record.since).max(now());
        ScheduleStatus {
            name: label.clone(),
            cron: timetable.as_ref().map(|timetable| timetable.text.clone()).unwrap_or_default(),
            last: record.and_then(|record| record.last).map(i64::unsigned_abs),
            next: timetable
                .as_ref()
                .and_then(|timetable| timetable.after(since))
                .map(i64::unsigned_abs),
        }
    }
}

impl State {
    async fn wait(&self) -> (i64, File, Option<u64>) {
        loop {
            let pause = match self.try_to_begin().await {
                Ok(Ok(round)) => return round,
                Ok(Err(pause)) => pause,
                Err(error) => {
                    warn_once(
                        format!("`{}` cannot run, and will be tried again: {error}", self.label),
                        None,
                    );
                    LONGEST_SLEEP
                }
            };
            let _ = tokio::time::timeout(
                pause,
                self.firings.until(|firings| firings.asked > firings.begun),
            )
            .await;
        }
    }

    /// The inner error is how long to wait.
    async fn try_to_begin(&self) -> Result<Result<(i64, File, Option<u64>), Duration>> {
        let dir = self.node.state_dir()?;
        let lock = lock::acquire(&record::path(dir, &self.key, "lock"), &self.label).await?;
        if self.firings.read(|firings| firings.asked > firings.begun) {
            let firing = self.firings.change(|firings| {
                firings.begun += 1;
                firings.begun
            });
            return Ok(Ok((now(), lock, Some(firing))));
        }
        let Some(timetable) = &self.timetable else { return Ok(Err(Duration::MAX)) };
        // Nothing is awaited from here on, so no time is taken without being returned.
        let (path, now) = (record::path(dir, &self.key, "json"), now());
        let record = match Record::read(&path)? {
            Some(record) if record.cron == timetable.text => record,
            // A new expression has missed nothing.
            other => {
                let (since, last) =
                    other.map_or((now, None), |other| (other.since.max(now), other.last));
                let record = Record { cron: timetable.text.clone(), since, last };
                record.write(&path).map(|()| record)?
            }
        };
        if let Some(due) = timetable.due(record.since, now) {
            Record { since: due, last: Some(due), ..record }.write(&path)?;
            return Ok(Ok((due, lock, None)));
        }
        let next = timetable
            .after(record.since)
            .map(|next| UNIX_EPOCH + Duration::from_secs(next.unsigned_abs()));
        let left = next.map(|next| next.duration_since(SystemTime::now()).unwrap_or_default());
        Ok(Err(left.map_or(LONGEST_SLEEP, |left| left.min(LONGEST_SLEEP))))
    }
}

impl std::fmt::Debug for Schedule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Schedule").field(&self.0.label).finish()
    }
}
