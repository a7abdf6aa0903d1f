//! Carries out a rollout's rounds over ssh, on all hosts at once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use indicatif::MultiProgress;
use weaver_topology::{SshHost, printable};

use super::controller::{Controller, Job, Next, Outcome, Printed, Round, Task, Trouble};
use crate::base::output;
use crate::ssh::Session;

/// How often a host that is still at the same step says so.
const REMINDER: Duration = Duration::from_secs(15);

struct Driver {
    began: Instant,
    hosts: BTreeMap<String, Remote>,
    bars: MultiProgress,
}

#[derive(Default)]
struct Remote {
    session: Option<Session>,
    /// What it was last shown to be doing, and when.
    shown: Option<(String, Instant)>,
}

pub(crate) fn drive(job: Job) -> Result<Outcome> {
    let scratch = crate::base::file::private_dir()?;
    let mut controller = Controller::new(job, scratch.path().to_owned())?;
    crate::base::runtime::attend(async |stop_requests| {
        let mut driver =
            Driver { began: Instant::now(), hosts: BTreeMap::new(), bars: MultiProgress::new() };
        let mut printed = BTreeMap::new();
        let mut is_interrupted = false;
        loop {
            let round = match controller.next(std::mem::take(&mut printed))? {
                Next::Round(round) => round,
                Next::Question(question) => {
                    tokio::select! {
                        typed = output::ask(&question) => controller.answer(&typed),
                        () = stop_requests.next() => controller.interrupt(),
                    }
                    continue;
                }
                Next::End(outcome) => return Ok(outcome),
            };
            let mut work = std::pin::pin!(driver.carry_out(&round));
            printed = loop {
                tokio::select! {
                    printed = &mut work => break printed,
                    () = stop_requests.next() => {}
                }
                if std::mem::replace(&mut is_interrupted, true) {
                    bail!(
                        "the run was cut off; unless they have committed, the hosts go back by themselves"
                    );
                }
                note!("stopping in good order; press Ctrl-C again to leave that to the hosts");
                controller.interrupt();
            };
        }
    })
}

impl Driver {
    async fn carry_out(&mut self, round: &Round) -> BTreeMap<String, Printed> {
        for (address, task) in &round.tasks {
            let shown = &mut self.hosts.entry(address.clone()).or_default().shown;
            let is_known = shown
                .as_ref()
                .is_some_and(|(doing, at)| *doing == task.doing && at.elapsed() < REMINDER);
            if !task.doing.is_empty() && !is_known {
                note!(
                    "{:5.1}s {address}: {}",
                    self.began.elapsed().as_secs_f32(),
                    printable(&task.doing)
                );
                *shown = Some((task.doing.clone(), Instant::now()));
            }
        }
        let timeout = Duration::from_secs(round.timeout_secs);
        let bars = &self.bars;
        let all = self.hosts.iter_mut().filter_map(|(address, remote)| {
            let task = round.tasks.get(address)?;
            Some(async move {
                let printed = match remote.carry_out(address, task, timeout, bars).await {
                    Ok(output) => Printed { output, trouble: None },
                    Err(trouble) => Printed { output: String::new(), trouble: Some(trouble) },
                };
                (address.clone(), printed)
            })
        });
        join_all(all).await.into_iter().collect()
    }
}

impl Remote {
    async fn carry_out(
        &mut self,
        address: &str,
        task: &Task,
        timeout: Duration,
        bars: &MultiProgress,
    ) -> Result<String, Trouble> {
        let session = match (self.session.take(), address.parse::<SshHost>()) {
            (Some(session), _) => Ok(session),
            (None, Ok(login)) => Session::as_root(&login).await,
            (None, Err(invalid)) => Err(anyhow!(invalid.cause)),
        };
        let mut session = session.map_err(|error| Trouble::Away(format!("{error:#}")))?;
        let work = async {
            if let Some(upload) = &task.upload {
                session.upload(upload, bars).await?;
            }
            session.run(&task.script, timeout).await
        };
        match work.await.map_err(|error| format!("{error:#}")) {
            Ok(output) => {
                self.session = Some(session);
                Ok(output)
            }
            Err(cause) if session.was_ended_by_host().await => Err(Trouble::Refused(cause)),
            Err(cause) => Err(Trouble::Away(cause)),
        }
    }
}
