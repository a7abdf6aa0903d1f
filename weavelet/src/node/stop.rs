//! Stops each part after all that depend on it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use weavelet_wire::peer::handshake::State;

use super::part::StopPhase;
use super::{HostedPart, Node};
use crate::{Error, Result};

/// How long all `stop` hooks together may take, once a stop has been cut short.
pub(crate) const OVERTIME: Duration = Duration::from_secs(4);
/// How long a client that keeps its connection has for its next request.
const NEXT_REQUEST: Duration = Duration::from_secs(1);

impl Node {
    /// Takes no more work, finishes what is under way and stops every part. The caller bounds the
    /// time, with [`cut_stop_short`](Self::cut_stop_short). The error is that of a `run` that failed.
    pub(crate) async fn stop(self: &Arc<Self>) -> Result<()> {
        self.progress.set_draining();
        self.graph.streams.begin_drain();
        for part in self.graph.components() {
            // A holder takes the calls of its own node like any other, and no other replica can until it lets go.
            let is_needed = part.tenure.is_some() || self.graph.is_called_back(part);
            let finishes = part.own_state().takes_calls() && is_needed;
            self.progress.publish(part, if finishes { State::Finishing } else { State::Draining });
        }
        self.listeners().values().for_each(|acceptor| acceptor.close());
        // In a node that is up, work in flight may still need a lazy component.
        if !self.progress.has_started() {
            self.spawner.abort_starts();
        }
        let stop = |part| self.spawner.spawn(Arc::clone(self).stop_part(Arc::clone(part)));
        for stopping in Vec::from_iter(self.graph.parts().map(stop)) {
            let _ = stopping.await;
        }
        self.spawner.abort_starts();
        self.progress.ending().unwrap_or(Ok(()))
    }

    /// Closes the listeners' connections, and waits no longer for calls. The stop then ends within
    /// [`OVERTIME`]. Each `stop` hook gets half of what is left of that, so that none is skipped.
    pub(crate) fn cut_stop_short(&self) {
        self.listeners().values().for_each(|acceptor| acceptor.close_connections());
        self.progress.begin_overtime(Instant::now() + OVERTIME);
    }

    /// Gives up on `work` after this share of the overtime.
    async fn within<T>(&self, share: f32, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            () = self.progress.overtime(share) => None,
        }
    }

    /// What a stop that is under way is waiting for.
    pub(crate) fn holding_up(&self) -> Vec<String> {
        let awaited = |part: &Arc<HostedPart>| {
            let what = match part.lifecycle.stop.read(|phase| *phase) {
                StopPhase::Dependents | StopPhase::Stopped => return None,
                StopPhase::Calls => "calls",
                StopPhase::StartHook => "the `start`",
                StopPhase::RunHook => "the `run`",
                StopPhase::StopHook => "the `stop`",
            };
            Some(format!("{what} of `{}`", part.label()))
        };
        self.graph.parts().filter_map(awaited).collect()
    }

    async fn stop_part(self: Arc<Self>, part: Arc<HostedPart>) {
        for dependent in self.graph.parts().filter(|other| other.depends_on(part.id)) {
            dependent.lifecycle.stop.until(|&phase| phase == StopPhase::Stopped).await;
        }
        let lifecycle = &part.lifecycle;
        let enter = |next| lifecycle.stop.change(|phase| *phase = next);
        self.progress.publish(&part, State::Draining);
        enter(StopPhase::Calls);
        self.within(0.0, part.callee.intake.drain()).await;

        let listeners = self.graph.assembly.parts[part.id].listeners();
        let acceptors: Vec<_> = listeners.filter_map(|name| self.listeners().get(name)).collect();
        let pause = NEXT_REQUEST.min(self.graph.plan.limits.drain_timeout / 4);
        for acceptor in &acceptors {
            acceptor.kept.quiet_for(pause).await;
            acceptor.wait_for_first_request().await;
        }
        // This also ends a `start`, for which nobody waits any more.
        lifecycle.shutdown.cancel();
        enter(StopPhase::StartHook);
        let start = lifecycle.start.lock().clone();
        if let Some(start) = start {
            // Whoever asked for the start has its error.
            let _ = self.within(0.0, start).await;
        }
        enter(StopPhase::RunHook);
        let run = lifecycle.run.lock().take();
        if let Some(run) = run {
            // The task records its own result.
            let _ = self.within(0.05, AbortOnDropHandle::new(run)).await;
        }

        self.within(0.1, join_all(acceptors.iter().map(|acceptor| acceptor.say_goodbye()))).await;

        part.callee.intake.stop();
        enter(StopPhase::StopHook);
        if let Some(stop) = part.instance().and_then(|instance| instance.stop.as_ref())
            && let Err(error) = self
                .within(0.5, part.hook(stop))
                .await
                .unwrap_or_else(|| Err(Error::msg("its time was up")))
        {
            tracing::error!("`{}` failed to stop: {error}", part.label());
        }
        enter(StopPhase::Stopped);
    }
}
