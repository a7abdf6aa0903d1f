//! Keeps asking the store of a singleton's lease, as the policy says.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout};
use weavelet_wire::operator::rollout::lease::Stored;

use super::{HostedPart, Node, Release};
use crate::component::Tenure;
use crate::policy::lease::{POLL, REQUEST_TIMEOUT, Request, TERM};

/// Where one singleton's lease is kept: in PostgreSQL, on Kubernetes, or in a simulation.
pub(crate) trait LeaseStore: Send {
    /// Gives what is stored after the request. It may be dropped at any moment.
    ///
    /// `None` if a write has found another version, or if a read has found the lease to be with a release that
    /// does not take turns.
    fn ask<'a>(&'a mut self, request: &'a Request)
    -> BoxFuture<'a, Result<Option<Stored>, String>>;
}

impl Node {
    /// Never ends. It runs none of the app's code.
    pub(crate) async fn keep_lease(
        self: Arc<Self>,
        part: Arc<HostedPart>,
        mut store: Box<dyn LeaseStore>,
    ) {
        let Some(tenure) = &part.tenure else { return };
        let mut announced = None;
        // Until when it may take calls without the lease.
        let mut excused = None;
        loop {
            let sent = Instant::now();
            let request = tenure.candidate.change(|candidate| candidate.request(sent.into_std()));
            let late = |_| Err(format!("no answer in {REQUEST_TIMEOUT:?}"));
            let answer = timeout(REQUEST_TIMEOUT, store.ask(&request)).await.unwrap_or_else(late);
            note_outcome(&part, tenure, answer.as_ref().err());
            match (answer, &request) {
                (Ok(Some(stored)), _) => {
                    let now = Instant::now();
                    *tenure.clock.lock() = stored
                        .millis
                        .map(|millis| (UNIX_EPOCH + Duration::from_millis(millis), now));
                    tenure.candidate.change(|candidate| {
                        candidate.hear(&request, stored, sent.into_std(), now.into_std())
                    });
                    excused = self.is_excused(tenure).then_some(sent + TERM);
                }
                (Ok(None), Request::Read) => excused = Some(sent + TERM),
                _ => {}
            }
            let term_ends =
                tenure.candidate.read(|candidate| candidate.term_ends()).map(Instant::from);
            part.callee.intake.take_calls_until(term_ends.or(excused));
            if announced.replace(part.state()) != Some(part.state()) {
                self.progress.announce();
            }
            let change =
                tenure.candidate.until(|candidate| candidate.has_change(Instant::now().into_std()));
            let _ = timeout(POLL, change).await;
        }
    }

    /// Nodes call only their own release. So in a rollout, the one that cannot have the lease takes calls without it.
    fn is_excused(&self, tenure: &Tenure) -> bool {
        let is_rolling_out = self.release.read(Release::is_rolling_out);
        let is_settled = self.release.read(|release| release.is_settled(&self.graph.plan));
        tenure.candidate.read(|candidate| match candidate.holder() {
            Some(holder) => !is_settled && !candidate.is_of_own_release(holder),
            None => is_rolling_out && !candidate.is_willing,
        })
    }

    /// The first singleton whose lease cannot be asked for, with the reason.
    pub(super) fn lease_error(&self) -> Option<String> {
        self.graph.components().find_map(|part| {
            let error = part.tenure.as_ref()?.error.lock().clone()?;
            Some(format!("the lease of `{}` cannot be had: {error}", part.label()))
        })
    }
}

fn note_outcome(part: &HostedPart, tenure: &Tenure, error: Option<&String>) {
    let label = part.label();
    let earlier = std::mem::replace(&mut *tenure.error.lock(), error.cloned());
    match (earlier, error) {
        (None, Some(error)) => tracing::warn!("the lease of `{label}` cannot be had: {error}"),
        (Some(_), None) => tracing::info!("the store of the lease of `{label}` answers again"),
        _ => {}
    }
}
