//! One host's part in a rollout. It runs as root, and every action can be taken again.

mod checks;
mod guard;
mod home;
mod install;
mod lock;
mod nodes;
mod ports;
mod survey;
mod systemd;
mod tasks;
mod unpack;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::order::{Action, Answer, Locking, Order, Pace};
use super::state::Run;
use crate::units::Names;
use lock::{Claim, Lock};

pub(crate) use home::Home;
pub(crate) use unpack::{ARCHIVE_KEYS, ARCHIVE_RELEASE, ARCHIVE_SECRETS};

const POLL: Duration = Duration::from_millis(50);

pub(crate) struct Host {
    home: Home,
    names: Names,
    lock: Lock,
}

/// How long an action may go on waiting.
struct Wait {
    until: Instant,
    is_last: bool,
}

impl Wait {
    /// Whether `is_done` has come true in time.
    fn poll(&self, mut is_done: impl FnMut() -> Result<bool>) -> Result<bool> {
        loop {
            if is_done()? {
                return Ok(true);
            }
            match self.until.checked_duration_since(Instant::now()) {
                Some(left) => std::thread::sleep(left.min(POLL)),
                None => return Ok(false),
            }
        }
    }

    /// Calls `look` for as long as it may. Returns whether the step's time is up.
    fn watch(&self, mut look: impl FnMut() -> Result<()>) -> Result<bool> {
        self.poll(|| look().map(|()| false)).map(|_| self.is_last)
    }
}

impl Host {
    pub(crate) fn new(app: &str) -> Self {
        // The nodes must be able to read what is written, whatever `sudo` has set.
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        Self { home: Home::of(app), names: Names::of(app), lock: Lock::of(app) }
    }

    pub(crate) fn obey(&self, order: &Order) -> Answer {
        self.try_to_obey(order).unwrap_or_else(|error| Answer::Failed(format!("{error:#}")))
    }

    fn try_to_obey(&self, Order { run, host, locking, actions, pace }: &Order) -> Result<Answer> {
        let Pace { wait_millis, is_last, heeds_guard } = *pace;
        let wait = Wait { until: Instant::now() + Duration::from_millis(wait_millis), is_last };
        if let Some(refusal) = self.claim(run, *locking, &wait)? {
            return Ok(refusal);
        }
        if *locking == Locking::Take {
            self.home.take_name(host)?;
        }
        if heeds_guard {
            self.heed_guard()?;
        }
        let (mut done, mut facts) = (0, None);
        for action in actions {
            if let Action::Survey(wanted) = action {
                facts = Some(Box::new(self.survey(host, wanted.as_ref())?));
            } else {
                let taken = self.take(action, run, &wait);
                // What the guard has done about its verdict may be why the action has failed.
                if taken.is_err() && heeds_guard {
                    self.heed_guard()?;
                }
                if !taken? {
                    break;
                }
            }
            done += 1;
        }
        Ok(Answer::Done { actions: done, facts })
    }

    /// Takes or renews the lock, or gives the answer that says why not.
    fn claim(&self, run: &Run, locking: Locking, wait: &Wait) -> Result<Option<Answer>> {
        let mut refusal = None;
        wait.poll(|| {
            if locking == Locking::None {
                return Ok(true);
            }
            let mut exclusive = self.lock.exclusive()?;
            refusal = match exclusive.claim(run, locking == Locking::Take)? {
                Claim::Renewed => None,
                Claim::Taken => self.give_up_trial(&exclusive).map(|()| None)?,
                Claim::HeldBy(other) => Some(Answer::Busy(other)),
                Claim::Lost => Some(Answer::LockLost),
            };
            Ok(refusal.is_none() || locking == Locking::Renew)
        })?;
        Ok(refusal)
    }

    /// Returns false if the action must be ordered again.
    fn take(&self, action: &Action, run: &Run, wait: &Wait) -> Result<bool> {
        match action {
            Action::Await { of, nodes, peers } => return self.await_ready(of, nodes, *peers, wait),
            Action::Watch => return wait.watch(|| self.require_trial().map(drop)),
            Action::WatchSingletons => return self.watch_singletons(wait),
            Action::Retire(units) => return self.retire(units, wait),
            Action::AwaitTask(task) => return self.await_task(task, wait),
            Action::RunTask { of, task } => return self.run_task(of, task, run, wait),
            Action::Survey(_) => bail!("a survey is no action to take"),
            Action::Unpack(wanted) => self.unpack(run, wanted),
            Action::Begin => self.begin(run),
            Action::BeginTrial(trial) => self.begin_trial(trial, run),
            Action::Start { of, nodes, timeout_secs } => {
                self.start_guarded(of, nodes, *timeout_secs)
            }
            Action::Check { of, nodes } => self.ask_checks(of, nodes),
            Action::Admit(percent) => self.admit(*percent),
            Action::Withdraw => self.withdraw(),
            Action::Pass(history) => self.commit(history, true),
            Action::Commit(history) => self.commit(history, false),
            Action::EndTrial => self.end_trial(),
            Action::Clean { spare } => self.clean(*spare),
            Action::Purge => self.purge(),
            Action::Leave(outcome) => {
                self.home.note_outcome(&run.id, outcome)?;
                self.lock.exclusive()?.release()
            }
        }
        .map(|()| true)
    }

    fn begin(&self, run: &Run) -> Result<()> {
        // Restarts are counted against a rollout, so those from before it are forgotten.
        systemd::forget_failures(&self.units(&systemd::services(&self.names)?));
        self.home.begin(run)
    }

    fn clean(&self, spare: usize) -> Result<()> {
        self.collect_tasks(false)?;
        self.remove_guard()?;
        systemd::remove_unused_sockets(&self.names)?;
        systemd::reload(&self.names)?;
        self.home.prune(spare, &systemd::services(&self.names)?)?;
        self.home.finish()
    }

    fn purge(&self) -> Result<()> {
        self.collect_tasks(true)?;
        self.remove_guard()?;
        systemd::remove_unused_sockets(&self.names)?;
        systemd::reload(&self.names)?;
        std::fs::remove_dir_all(&self.home.dir)
            .with_context(|| format!("cannot remove {}", self.home.dir.display()))
    }
}
