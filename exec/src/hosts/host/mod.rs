//! One host's part in a rollout. It runs as root, and every action can be taken again.

mod checks;
mod guard;
mod home;
mod inbox;
mod install;
mod lock;
mod nodes;
mod operations;
mod ports;
mod secrets;
mod singletons;
mod sockets;
mod survey;
mod systemctl;
mod systemd;
mod tasks;
mod unpack;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::order::{Action, Answer, Locking, Order, Pace};
use super::owner::{Identity, Match};
use super::units::Names;
use crate::gate::Run;
use home::Home;
use lock::{Claim, Lock};

pub(crate) use inbox::Inbox;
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

    pub(crate) fn obey(order: &Order) -> Answer {
        let answer =
            Self::of(&order.identity, &order.host).and_then(|host| host.try_to_obey(order));
        answer.unwrap_or_else(|error| Answer::Failed(format!("{error:#}")))
    }

    /// A deployment that is given an environment later keeps the paths that it had without one.
    fn of(identity: &Identity, name: &str) -> Result<Self> {
        let own = Self::new(&identity.owner.name());
        if identity.owner.environment.is_none() || own.home.owner()?.is_some() {
            return Ok(own);
        }
        let plain = Self::new(&identity.owner.app);
        let is_it = match plain.home.owner()? {
            Some(owner) if owner.environment.is_some() => {
                owner.app == identity.owner.app && owner.environment == identity.owner.environment
            }
            owner => {
                let facts = plain.glance(name, identity)?;
                let has_same_file =
                    owner.is_some_and(|owner| owner.topology == identity.owner.topology);
                let is_running = facts.is_occupied() || !facts.rendered.is_empty();
                if is_running {
                    !facts.ports.is_empty() && identity.resembles(&facts)
                        || has_same_file && identity.shares_a_port(&facts)
                } else {
                    has_same_file && facts.has_state
                }
            }
        };
        Ok(if is_it { plain } else { own })
    }

    fn try_to_obey(&self, order: &Order) -> Result<Answer> {
        let Order { run, identity, host, locking, actions, pace } = order;
        let Pace { wait_millis, is_last, heeds_guard } = *pace;
        let wait = Wait { until: Instant::now() + Duration::from_millis(wait_millis), is_last };
        if let Some(owner) = self.owner(identity)?
            && owner.compare(&identity.owner) == Match::Other
            && identity.is_barred_from(&self.glance(host, identity)?)
        {
            return Ok(Answer::Foreign(owner));
        }
        if let Some(refusal) = self.claim(run, *locking, &wait)? {
            return Ok(refusal);
        }
        if heeds_guard {
            self.heed_guard()?;
        }
        let mut done = 0;
        let mut facts = None;
        for action in actions {
            if let Action::Survey(wanted) = action {
                facts = Some(Box::new(self.survey(host, identity, wanted.as_ref())?));
            } else {
                let taken = self.take(action, order, &wait);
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
                Claim::Renewed => {
                    self.keep_rounds_paused();
                    None
                }
                Claim::Taken => {
                    self.resume_rounds()?;
                    self.give_up_trial(&exclusive).map(|()| None)?
                }
                Claim::HeldBy(other) => Some(Answer::Busy(other)),
                Claim::Lost => Some(Answer::LockLost),
            };
            Ok(refusal.is_none() || locking == Locking::Renew)
        })?;
        Ok(refusal)
    }

    /// Returns false if the action must be ordered again.
    fn take(&self, action: &Action, order: &Order, wait: &Wait) -> Result<bool> {
        let Order { run, identity, .. } = order;
        let inbox = Inbox::of(&identity.owner.name());
        match action {
            Action::Await { of, nodes, peers } => return self.await_ready(of, nodes, *peers, wait),
            Action::Watch => return self.watch_trial(wait),
            Action::WatchSingletons => return self.watch_singletons(wait),
            Action::AwaitRounds => return self.await_rounds(wait),
            Action::Retire(units) => return self.retire(units, wait),
            Action::RetireRendered { only_fronts } => {
                return self.retire_rendered(*only_fronts, wait);
            }
            Action::AwaitTask(task) => return self.await_task(task, wait),
            Action::RunTask { of, task } => return self.run_task(of, task, run, wait),
            Action::Survey(_) => bail!("a survey is no action to take"),
            Action::Unpack(wanted) => self.unpack(&inbox, run, wanted),
            Action::Claim { forgets } => {
                inbox.make_room().and_then(|()| self.home.claim(&identity.owner, *forgets))
            }
            Action::Begin => inbox.make_room().and_then(|()| self.begin(order)),
            Action::BeginTrial(trial) => self.begin_trial(trial, run),
            Action::Start { of, nodes, timeout_secs } => {
                self.start_guarded(of, nodes, *timeout_secs)
            }
            Action::Check { of, nodes } => self.ask_checks(of, nodes),
            Action::Admit(percent) => self.admit(*percent),
            Action::Withdraw => self.withdraw(),
            Action::Pass(history) => self.commit(history, true),
            Action::Commit(history) => self.commit(history, false),
            Action::ExpectSingletons(names) => self.expect_singletons(names),
            Action::SettleSingletons(records) => self.settle_singletons(records),
            Action::EndTrial => self.resume_rounds().and_then(|()| self.end_trial()),
            Action::Clean { spare } => self.clean(&inbox, *spare),
            Action::Purge => self.purge(&inbox),
            Action::Leave(outcome) => {
                self.resume_rounds()?;
                self.home.note_outcome(&run.id, outcome)?;
                self.lock.exclusive()?.release()
            }
        }
        .map(|()| true)
    }

    fn begin(&self, Order { run, identity, host, .. }: &Order) -> Result<()> {
        self.home.take_name(host)?;
        // The record follows the app's components.
        if identity.owner.topology.is_some()
            && self.home.owner()?.is_some_and(|owner| owner != identity.owner)
        {
            self.home.claim(&identity.owner, false)?;
        }
        self.revive_sockets()?;
        // Restarts are counted against a rollout, so those from before it are forgotten.
        systemd::forget_failures(&self.units(&systemd::services(&self.names)?));
        self.home.begin(run)
    }

    fn clean(&self, inbox: &Inbox, spare: usize) -> Result<()> {
        self.collect_tasks(false)?;
        self.remove_guard()?;
        systemd::remove_unused_units(&self.names)?;
        systemd::reload(&self.names)?;
        let services = systemd::services(&self.names)?;
        self.home.prune(spare, &services)?;
        if services.is_empty() {
            self.drop_secrets()?;
            // After a first deploy that has failed, the next must find what was ordered or refused.
            if self.home.history()?.is_some() {
                home::remove(&self.state_dir().join(weaver_topology::HTTPS_DIR))?;
            }
        }
        inbox.prune()?;
        inbox.fill_reserve()?;
        self.home.finish()
    }

    fn purge(&self, inbox: &Inbox) -> Result<()> {
        self.collect_tasks(true)?;
        self.remove_guard()?;
        systemd::remove_unused_units(&self.names)?;
        systemd::reload(&self.names)?;
        home::remove(&self.home.dir)?;
        home::remove(&inbox.dir)?;
        // The state must not fall to the next deployment that comes by.
        if self.has_state() { Ok(()) } else { home::remove(&self.home.owner_file()) }
    }
}
