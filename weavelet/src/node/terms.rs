//! Runs a singleton that fails over, once for each term in which this replica holds its lease.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::part::RunPhase;
use super::{HostedPart, Node};
use crate::base::lock::Excludes;
use crate::component::Tenure;
use crate::policy::lease::Candidate;
use crate::{Result, Shutdown};

/// A node that stops waits this long for the store to hear that it lets go. Otherwise its lease runs out.
const FAREWELL: Duration = Duration::from_secs(1);

impl Node {
    pub(super) async fn take_turns(self: Arc<Self>, part: Arc<HostedPart>, tenure: Arc<Tenure>) {
        let shutdown = &part.lifecycle.shutdown;
        let set_willing =
            |is_willing| tenure.candidate.change(|candidate| candidate.is_willing = is_willing);
        let plan = &self.graph.plan;
        let name = self.graph.full_name(part.id);
        let may_take = |release: &super::Release| release.lets_lease_be_taken(plan, name);
        let run = part.instance().and_then(|instance| instance.run.as_ref());
        while !shutdown.is_cancelled() && self.progress.ending().is_none_or(|ending| ending.is_ok())
        {
            run.inspect(|_| part.set_run_phase(RunPhase::Standby));
            let stand_by = async {
                self.release.until(may_take).await;
                let lock = self.exclude_unleased(&part).await?;
                set_willing(true);
                tokio::select! {
                    biased;
                    () = self.release.until(|release| !may_take(release)) => Ok(None),
                    () = tenure.candidate.until(Candidate::has_begun) => Ok(Some(lock)),
                }
            };
            match shutdown.run_until_cancelled(stand_by).await {
                Some(Ok(Some(_lock))) => self.serve_term(&part, &tenure).await,
                Some(Err(error)) => self.end_run(&part, Err(error)),
                Some(Ok(None)) | None => {}
            }
            self.end_term(&part, &tenure);
        }
        let _ = timeout(FAREWELL, tenure.candidate.until(Candidate::has_let_go)).await;
    }

    /// A release in which the singleton does not fail over knows only the lock on its host.
    async fn exclude_unleased(&self, part: &HostedPart) -> Result<Option<std::fs::File>> {
        if self.locks_singletons {
            self.lock_on_host(part, Excludes::Unleased).await
        } else {
            Ok(None)
        }
    }

    /// Ends when the term's work has stopped, or has been dropped.
    async fn serve_term(&self, part: &HostedPart, tenure: &Tenure) {
        let label = part.label();
        tenure.term().inspect(|term| tracing::info!(term, "`{label}` has its lease"));
        let ending = part.lifecycle.shutdown.child_token();
        let _ends_anyway = ending.clone().drop_guard();
        *tenure.ending.lock() = Some(ending.clone());
        let ask_to_end = async {
            tokio::select! {
                biased;
                () = tenure.passed(Candidate::term_ends) => tracing::warn!("stopping `{label}`, since its lease has not been renewed"),
                () = self.release.until(|release| release.ends_singletons(&self.graph.plan)) => {
                    tracing::warn!("stopping `{label}`, since this release has been replaced");
                }
            }
            self.progress.announce();
            ending.cancel();
            std::future::pending::<Infallible>().await
        };
        let mut work = pin!(self.work(part, &ending));
        // After a freeze, a socket may wake the work before any timer has rung.
        let guarded = std::future::poll_fn(|cx| {
            if tenure.has_passed(Candidate::last_moment) {
                Poll::Ready(())
            } else {
                work.as_mut().poll(cx)
            }
        });
        tokio::select! {
            biased;
            never = ask_to_end => match never {},
            () = guarded => {}
            () = tenure.passed(Candidate::last_moment) => {}
        }
    }

    async fn work(&self, part: &HostedPart, ending: &CancellationToken) {
        let run = part.instance().and_then(|instance| instance.run.as_ref());
        run.inspect(|_| part.set_run_phase(RunPhase::Waiting(Instant::now())));
        let has_started = ending.run_until_cancelled(self.progress.started()).await.is_some();
        let Some(run) = run.filter(|_| has_started && !self.progress.is_draining()) else {
            return ending.cancelled().await;
        };
        part.set_run_phase(RunPhase::Running);
        let result = part.hook(|| run(Shutdown::new(ending.clone()))).await;
        let may_have_spawned_loop = result.is_ok() && !ending.is_cancelled();
        self.end_run(part, result);
        ending.cancelled().await;
        if may_have_spawned_loop {
            for schedule in self.schedules_of(part) {
                schedule.round_ended().await;
            }
        }
    }

    fn end_term(&self, part: &HostedPart, tenure: &Tenure) {
        if tenure.ending.lock().take().is_some() {
            part.callee.intake.take_calls_until(None);
        }
        self.schedules_of(part).iter().for_each(crate::Schedule::end_term);
        tenure.candidate.change(|candidate| {
            candidate.is_willing = false;
            candidate.end_term();
        });
    }
}
