//! Work at set times.

mod record;
mod rounds;
mod timetable;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use weavelet_wire::operator::control::ScheduleStatus;
use weavelet_wire::operator::rollout::schedule as files;

use super::{NodeInfo, Tenure};
use crate::base::context::Scope;
use crate::base::watched::Watched;
use crate::telemetry::logs::warn_once;
use crate::telemetry::trace;
use rounds::Round;

pub(crate) use timetable::Timetable;

/// A round that has lasted for this many seconds, and past the next due time, may have died with its task.
const LONG_ROUND: i64 = 3600;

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
/// - With `failover`, each due time is claimed where the lease is kept, and by PostgreSQL's clock. [`next`](Self::next) gives `None` when the
///   replica's term is over, so ask for it only from `run`, or from what that spawns.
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
    /// `None` unless its singleton fails over.
    tenure: Option<Arc<Tenure>>,
    /// A task that was in a round when its term ended. `run` has been called anew for any later term.
    outlived: Mutex<Option<tokio::task::Id>>,
    /// A round that has been claimed, and may begin once the lease's store has confirmed that.
    claimed: Mutex<Option<Round>>,
    /// Until its rounds are asked for, the record may be that of another deployment.
    is_in_use: AtomicBool,
    round: Mutex<Option<Round>>,
    is_in_round: Watched<bool>,
    /// On Kubernetes a rollout cannot reach the state directory, and asks for its pause.
    paused_until: Mutex<Option<Instant>>,
    firings: Watched<Firings>,
}

/// Counts the rounds that a test or an operator has asked for.
#[derive(Default)]
struct Firings {
    asked: u64,
    begun: u64,
    ended: u64,
    /// Those up to this one that have not ended never will, since the lease has passed on.
    given_up: u64,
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
        tenure: Option<Arc<Tenure>>,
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
            tenure,
            outlived: Mutex::default(),
            claimed: Mutex::default(),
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
        let task = tokio::task::try_id();
        if state.outlived.lock().take_if(|outlived| Some(*outlived) == task).is_some() {
            return None;
        }
        let Some(ending) = state.ending() else {
            warn_once(
                format!("`{}` gives no rounds outside a term; ask for them in `run`", state.label),
                None,
            );
            return None;
        };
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
        let mut round = ending.run_until_cancelled(state.wait()).await?;
        let due = round.due;
        let (trace, span) = trace::begin_job(&state.label);
        begin_trace(Some(trace));
        round.span = span;
        round.task = task;
        *state.round.lock() = Some(round);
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

    /// Gives up what the term that is over has left unfinished. The task that has executed `run` calls this.
    pub(crate) fn end_term(&self) {
        let state = &*self.0;
        state.withdraw_claim();
        if let Some(round) = state.round.lock().take() {
            *state.outlived.lock() = round.task.filter(|task| Some(*task) != tokio::task::try_id());
        }
        state.is_in_use.store(false, Ordering::Relaxed);
        state.is_in_round.change(|is_in_round| *is_in_round = false);
        state.firings.change(|firings| {
            firings.begun = firings.asked;
            firings.given_up = firings.asked;
        });
    }

    pub(crate) fn pause_for(&self, time: Duration) {
        *self.0.paused_until.lock() = Instant::now().checked_add(time);
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.0.name == name || self.0.label == name
    }

    /// Has one round run now, and waits for its end. False if the lease has passed on before that.
    pub(crate) async fn fire(&self) -> bool {
        let own = self.0.firings.change(|firings| {
            firings.asked += 1;
            firings.asked
        });
        let outcome = |firings: &Firings| {
            (firings.ended.max(firings.given_up) >= own).then_some(firings.ended >= own)
        };
        self.0.firings.wait(outcome).await
    }

    pub(crate) fn status(&self) -> ScheduleStatus {
        let State { label, key, timetable, node, is_in_use, round, .. } = &*self.0;
        let record = record::read(&files::record_file(&node.state_dir, key)).ok().flatten();
        let record = record.filter(|_| is_in_use.load(Ordering::Relaxed)).unwrap_or_default();
        let under_way = round.lock().as_ref().and_then(|round| round.record.open);
        let after = |time| timetable.as_ref().and_then(|timetable| timetable.after(time));
        let now = self.0.now();
        let next = after(record.since.max(now));
        let began = round.lock().as_ref().map(|round| round.began);
        let is_overdue = began
            .is_some_and(|began| after(began).is_some_and(|due| due.max(began + LONG_ROUND) < now));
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

impl std::fmt::Debug for Schedule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Schedule").field(&self.0.label).finish()
    }
}
