//! This host's side of an [operation](crate::hosts::operation).

mod freeze;
mod restore;
mod snapshot;
mod task;

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use weaver_topology::{NodeName, printable};

use super::lock::LEASE;
use super::{Host, Wait, systemd};
use crate::gate::{Options, Run};
use crate::hosts::operation::{BEGINNING, Operation, Receiver, Request};
use crate::hosts::order::{Answer, Locking};
use crate::hosts::owner::Match;
use crate::hosts::state::{Deployed, Service};
use crate::hosts::trial::Peers;

const LONGEST_ROUND: Duration = Duration::from_secs(3600);

impl Wait {
    fn up_to(time: Duration) -> Self {
        Self { until: Instant::now() + time, is_last: true }
    }
}

impl Host {
    pub(crate) fn operate() -> Result<()> {
        let mut input = Receiver::new(std::io::stdin());
        let Request { run, identity, host: name, operation } =
            input.request().context("cannot read the request")?;
        say!("\n{BEGINNING}");
        let host = Self::of(&identity, &name)?;
        if let Some(owner) = host.owner(&identity)?
            && owner.compare(&identity.owner) == Match::Other
        {
            bail!("{name} belongs to {owner}");
        }
        match operation {
            Operation::Stop(nodes) => {
                host.while_locked(&run, || host.hold(&host.current_services(&nodes)?.1))
            }
            Operation::Restart(nodes) => host.while_locked(&run, || {
                let (current, services) = host.current_services(&nodes)?;
                host.finish_rounds(&services)?;
                host.restart(&current, &services)
            }),
            Operation::CopyState { pause_millis } => {
                let snapshot =
                    host.while_locked(&run, || host.snapshot(Duration::from_millis(pause_millis)))?;
                let mut output = std::io::BufWriter::with_capacity(1 << 18, raw_stdout()?);
                snapshot.write(&mut output)?;
                Ok(output.flush()?)
            }
            Operation::ListState => crate::base::output::json(&host.list_state()),
            Operation::StageState => host.stage_state(&run, input),
            Operation::SwapState { components } => host.while_locked(&run, || {
                let replaced = host.swap_state(&run, &components)?;
                // The state must not fall to the next deployment that comes by.
                if host.home.owner()?.is_none() && host.home.history()?.is_none() {
                    host.home.claim(&identity.owner, false)?;
                }
                crate::base::output::json(&replaced)
            }),
            Operation::DiscardState => host.discard_staged(),
            Operation::Task(task) => host.run_once(&run, task, input),
        }
    }

    /// No rollout changes this host meanwhile.
    fn while_locked<T>(&self, run: &Run, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some(Answer::Busy(other)) =
            self.claim(run, Locking::Take, &Wait::up_to(3 * LEASE))?
        {
            let held = format!(
                "{} holds the lock, for a run since {}: {}",
                other.who,
                other.began_at(),
                other.goal
            );
            bail!("{}; try again when that has ended", printable(&held));
        }
        let (working, has_ended) = mpsc::channel::<()>();
        let result = std::thread::scope(|scope| {
            scope.spawn(move || {
                while has_ended.recv_timeout(LEASE / 4) == Err(RecvTimeoutError::Timeout) {
                    // The next try may succeed, and the lock lasts for several.
                    let _ = self.claim(run, Locking::Renew, &Wait::up_to(Duration::ZERO));
                }
            });
            let _working = working;
            work()
        });
        let released = self.resume_rounds().and_then(|()| self.lock.exclusive()?.release());
        result.and_then(|value| released.map(|()| value))
    }

    fn current(&self) -> Result<Deployed> {
        Ok(self.home.history()?.context("no release has been deployed here")?.current)
    }

    fn current_services(&self, nodes: &[NodeName]) -> Result<(Deployed, Vec<Service>)> {
        let current = self.current()?;
        self.services_of(&current, nodes).map(|services| (current, services))
    }

    fn finish_rounds(&self, services: &[Service]) -> Result<()> {
        if services.iter().any(|service| service.has_singleton) {
            self.await_rounds(&Wait::up_to(LONGEST_ROUND))?;
        }
        Ok(())
    }

    /// Stops the services, and keeps a reboot or a rollout of other nodes from starting them again.
    fn hold(&self, services: &[Service]) -> Result<()> {
        self.finish_rounds(services)?;
        let units = self.units(services);
        units.iter().try_for_each(|unit| systemd::hold(unit))?;
        systemd::reload(&self.names)?;
        systemd::systemctl(&["stop"], &units).map(drop)
    }

    fn restart(&self, of: &Deployed, services: &[Service]) -> Result<()> {
        let units = self.units(services);
        if units.iter().any(|unit| systemd::is_held(unit)) {
            units.iter().try_for_each(|unit| systemd::let_go(unit))?;
            systemd::reload(&self.names)?;
        }
        systemd::systemctl(&["stop"], &units)?;
        systemd::forget_failures(&units);
        systemd::systemctl(&["start", "--no-block"], &units)?;
        let nodes = Vec::from_iter(services.iter().map(|service| service.node.clone()));
        let wait = Wait::up_to(Duration::from_secs(Options::default().ready_timeout));
        ensure!(self.await_ready(of, &nodes, Peers::None, &wait)?, "the nodes are not ready");
        Ok(())
    }
}

/// The standard one looks for line ends in all that it is given.
fn raw_stdout() -> std::io::Result<std::fs::File> {
    Ok(std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?.into())
}
