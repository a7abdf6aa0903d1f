//! A trial on this host, and the unit that guards it. The guard needs no controller, and outlasts a
//! reboot.

mod judge;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use weaver_topology::NodeName;

use super::lock::{Exclusive, LEASE};
use super::{Host, Wait, home, systemd};
use crate::base::file::{Mode, write_file};
use crate::gate::Run;
use crate::gate::evidence::{Outlook, PATIENCE};
use crate::hosts::state::{Deployed, History};
use crate::hosts::trial::{self, Trial};
use crate::hosts::units::{self, Names};
use judge::Judge;

const INTERVAL: Duration = Duration::from_millis(100);
/// How long one order waits for a doubt to end.
const DOUBT_WAIT: Duration = Duration::from_secs(2);
const MOST_RESTARTS: u32 = 3;

impl Host {
    /// The guard's whole life: it ends with the trial.
    pub(crate) fn guard(&self) -> Result<()> {
        let mut judge = Judge::default();
        self.publish(&self.lock.exclusive()?)?;
        loop {
            let (run, trial) = {
                let exclusive = self.lock.exclusive()?;
                match self.home.trial()? {
                    Some((run, trial))
                        if exclusive.holder().is_some_and(|holder| holder.id == run) =>
                    {
                        (run, trial)
                    }
                    _ => return self.give_up_trial(&exclusive),
                }
            };
            let history = self.home.history()?;
            let outlook = if trial.is_exposed() && !trial.has_passed(history.as_ref()) {
                judge.look(self, &trial, history.as_ref())?
            } else {
                judge = Judge::default();
                Outlook::Clear
            };
            match outlook {
                Outlook::Clear => home::remove(&self.home.doubt_file())?,
                Outlook::Doubt(_) if self.home.doubt_file().exists() => {}
                Outlook::Doubt(doubt) => write_file(&self.home.doubt_file(), doubt, Mode::Public)?,
                Outlook::Verdict(verdict) => {
                    note!("turning {} away: {verdict}", trial.of.target.release);
                    self.turn_away(&run, verdict)?;
                }
            }
            std::thread::sleep(INTERVAL);
        }
    }

    /// Lets the guard judge until the step's time is up, and beyond that while it has a doubt.
    pub(super) fn watch_trial(&self, wait: &Wait) -> Result<bool> {
        if !wait.watch(|| self.require_trial().map(drop))? {
            return Ok(false);
        }
        // A guard that does not run has no doubts.
        let guard = self.names.guard();
        let is_running = |unit: &systemd::Properties| {
            unit.restarts < MOST_RESTARTS
                && !["failed", "inactive"].contains(&unit.active_state.as_str())
        };
        if !systemd::properties(std::slice::from_ref(&guard))?.iter().all(is_running) {
            bail!(
                "the release cannot be judged, since its guard fails:\n{}",
                systemd::last_lines(&guard)
            );
        }
        let file = self.home.doubt_file();
        let has_no_doubt =
            Wait { until: Instant::now() + DOUBT_WAIT, is_last: false }.poll(|| {
                let Ok(raised) = file.metadata().and_then(|file| file.modified()) else {
                    return Ok(true);
                };
                self.require_trial()?;
                let is_overdue = raised.elapsed().is_ok_and(|age| age > 3 * PATIENCE);
                ensure!(!is_overdue, "{}", std::fs::read_to_string(&file).unwrap_or_default());
                Ok(false)
            })?;
        // The doubt may have ended in a verdict.
        self.require_trial().map(|_| has_no_doubt)
    }

    pub(super) fn begin_trial(&self, trial: &Trial, run: &Run) -> Result<()> {
        // The unit names a link, so that systemd need not load it again for another agent.
        let link = self.home.dir.join("guard");
        home::remove(&link)?;
        home::remove(&self.home.doubt_file())?;
        std::os::unix::fs::symlink(std::env::current_exe()?, &link)?;
        let unit = units::guard(&self.names, &link, &self.home.trial_file())?;
        systemd::install(&self.names.guard(), &unit)?;
        let exclusive = self.lock.exclusive()?;
        self.home.set_trial(Some(&(run.id.clone(), trial.clone())))?;
        self.publish(&exclusive)?;
        systemd::systemctl(&["restart"], &[self.names.guard()]).map(drop)
    }

    pub(super) fn remove_guard(&self) -> Result<()> {
        systemd::uninstall(&self.names.guard())?;
        home::remove(&self.home.doubt_file())?;
        home::remove(&self.home.dir.join("guard"))
    }

    /// Fails if the guard has turned the release away.
    pub(super) fn heed_guard(&self) -> Result<()> {
        self.home
            .trial()?
            .and_then(|(_, trial)| trial.verdict)
            .map_or(Ok(()), |verdict| bail!(verdict))
    }

    pub(super) fn require_trial(&self) -> Result<(String, Trial)> {
        self.heed_guard()?;
        self.home
            .trial()?
            .with_context(|| format!("the trial was given up, since no order came for {LEASE:?}"))
    }

    /// Starts nodes. The guard does not judge those that are restarted in place for a trial.
    pub(super) fn start_guarded(
        &self,
        of: &Deployed,
        nodes: &[NodeName],
        timeout_secs: u64,
    ) -> Result<()> {
        let Some((_, trial)) = self.home.trial()?.filter(|(_, trial)| trial.is_in_place) else {
            return self.start(of, nodes, timeout_secs);
        };
        if trial.of == *of {
            self.change_trial(|trial| trial.restarting = nodes.to_vec())?;
        }
        // The guard may be putting nodes back at this moment.
        let exclusive = self.lock.exclusive()?;
        if trial.of == *of {
            self.heed_guard()?;
        }
        self.start(of, nodes, timeout_secs)?;
        self.publish(&exclusive)
    }

    pub(super) fn admit(&self, percent: u8) -> Result<()> {
        self.change_trial(|trial| (trial.traffic, trial.restarting) = (percent, Vec::new()))
    }

    pub(super) fn withdraw(&self) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        let mut own = self.home.trial()?;
        if let Some((_, trial)) = &mut own {
            trial.verdict.get_or_insert_with(|| "another host has failed".to_owned());
        }
        self.home.set_trial(own.as_ref())?;
        self.publish(&exclusive)
    }

    pub(super) fn commit(&self, history: &History, requires_trial: bool) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        if requires_trial {
            self.require_trial()?;
        }
        self.home.commit(history)?;
        self.publish(&exclusive)
    }

    pub(super) fn end_trial(&self) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        if self.home.trial()?.is_none() {
            return Ok(());
        }
        self.home.set_trial(None)?;
        self.publish(&exclusive)
    }

    /// Ends a trial whose run no longer has the lock.
    pub(super) fn give_up_trial(&self, exclusive: &Exclusive) -> Result<()> {
        let Some((run, trial)) = self.home.trial()? else { return Ok(()) };
        let outcome = match &trial.verdict {
            _ if trial.has_passed(self.home.history()?.as_ref()) => {
                "cut off after its commit".to_owned()
            }
            Some(verdict) => {
                format!("cut off, and turned away: {}", verdict.lines().next().unwrap_or_default())
            }
            None => "cut off, so the hosts went back".to_owned(),
        };
        note!("the trial of {} was {outcome}", trial.of.target.release);
        let put_back = self.put_back(&trial);
        self.home.set_trial(None)?;
        self.publish(exclusive)?;
        self.home.note_outcome(&run, &outcome).and(put_back)
    }

    fn turn_away(&self, run: &str, verdict: String) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        let history = self.home.history()?;
        let is_open =
            |(id, trial): &(String, Trial)| id == run && !trial.has_passed(history.as_ref());
        let Some(mut own) = self.home.trial()?.filter(is_open) else { return Ok(()) };
        own.1.verdict.get_or_insert(verdict);
        self.home.set_trial(Some(&own))?;
        self.publish(&exclusive)?;
        self.put_back(&own.1)?;
        self.publish(&exclusive)
    }

    /// Restarts as the committed release the nodes that were restarted in place as the one on trial.
    fn put_back(&self, trial: &Trial) -> Result<()> {
        let history = self.home.history()?;
        let services = systemd::services(&self.names)?;
        let replaced =
            trial.to_put_back(history.as_ref(), &self.home.name().unwrap_or_default(), &services);
        let nodes: Vec<NodeName> = replaced.iter().map(|service| service.node.clone()).collect();
        match history.filter(|_| !nodes.is_empty()) {
            Some(history) => self.start(&history.current, &nodes, trial.timeout_secs),
            None => Ok(()),
        }
    }

    fn change_trial(&self, change: impl FnOnce(&mut Trial)) -> Result<()> {
        let exclusive = self.lock.exclusive()?;
        let mut own = self.require_trial()?;
        change(&mut own.1);
        self.home.set_trial(Some(&own))?;
        self.publish(&exclusive)
    }

    /// Tells the nodes what follows from the history and the trial.
    pub(super) fn publish(&self, _: &Exclusive) -> Result<()> {
        let services = systemd::services(&self.names)?;
        let mut file = trial::live_file(
            self.home.history()?.as_ref(),
            self.home.trial()?.map(|(_, trial)| trial).as_ref(),
            &services,
            |service| self.names.handoff_socket(&service.node, service.slot),
        );
        let live = services.into_iter().filter(|service| file.is_live(&service.id, &service.node));
        let rendered = systemd::rendered(&self.names)?.into_values().map(|unit| unit.sockets);
        let sockets = live.map(|service| service.sockets).chain(rendered).flatten();
        let served_ports = sockets.filter_map(|socket| Names::port_of(&socket)).collect();
        if let Some(directive) = &mut file.directive {
            directive.served_ports = served_ports;
            directive.arriving = self.home.arriving()?;
        }
        write_file(&self.home.live_file(), file.to_string(), Mode::Public)
    }
}
