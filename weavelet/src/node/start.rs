//! Starts each part once, after what it depends on.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use tokio::time::Instant;
use weavelet_wire::peer::handshake::State;

use super::part::RunPhase;
use super::{HostedPart, Node};
use crate::app::PartId;
use crate::call::Start;
use crate::{Error, Result, TaskArgs};

/// What lets a call start the part `id`.
pub(super) fn on_first_call(node: &Weak<Node>, id: PartId) -> Box<dyn Start> {
    struct OnFirstCall(Weak<Node>, PartId);
    impl Start for OnFirstCall {
        fn start(&self) -> Option<BoxFuture<'static, Result<()>>> {
            Some(self.0.upgrade()?.ensure_started(self.1))
        }
    }
    Box::new(OnFirstCall(Weak::clone(node), id))
}

impl Node {
    /// Starts every component but the lazy ones, then begins their `run`. Any release tasks come first.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<()> {
        self.run_release_tasks().await?;
        for acceptor in self.listeners().values() {
            let node = Arc::clone(self);
            let acceptor = Arc::clone(acceptor);
            self.spawner
                .spawn(async move { node.progress.end(Err(Error::msg(acceptor.failed().await))) });
        }
        let (lazy, eager): (Vec<_>, Vec<_>) =
            self.graph.components().partition(|part| self.graph.is_lazy(part.id));
        lazy.iter().for_each(|part| self.progress.publish(part, State::Ready));
        let starts = try_join_all(eager.iter().map(|part| self.ensure_started(part.id)));
        // A `run` must find all the replicas that are up.
        let started = async { tokio::try_join!(starts, self.supplier.network.settled().map(Ok)) };
        tokio::select! {
            biased;
            started = started => started?,
            late = self.watch_start() => return Err(late),
        };
        self.progress.set_started();
        Ok(())
    }

    /// Says now and then what a slow start waits for, and ends with an error at `start_timeout`.
    async fn watch_start(&self) -> Error {
        let awaited = || {
            let is_starting = |part: &&Arc<HostedPart>| {
                let has_started =
                    |id| self.graph.part(id).is_none_or(|part| part.instance().is_some());
                part.lifecycle.start.lock().is_some()
                    && !has_started(part.id)
                    && self.graph.prerequisites(part).all(has_started)
            };
            let hooks = self
                .graph
                .parts()
                .filter(is_starting)
                .map(|part| format!("the `start` of `{}`", part.label()));
            Some(Vec::from_iter(hooks).join(" and "))
                .filter(|callees| !callees.is_empty())
                .unwrap_or_else(|| "its peers or a `health`".to_owned())
        };
        let limit = self.graph.plan.limits.start_timeout.unwrap_or(Duration::MAX);
        let reminders = async {
            for (waited, pause) in
                (5..).step_by(30).zip([5].into_iter().chain(std::iter::repeat(30)))
            {
                tokio::time::sleep(Duration::from_secs(pause)).await;
                tracing::warn!("still starting after {waited}s, and waiting for {}", awaited());
            }
        };
        let _ = tokio::time::timeout(limit, reminders).await;
        Error::msg(format_args!(
            "`start_timeout` ({limit:?}) has passed while waiting for {}",
            awaited()
        ))
    }

    /// Starts a part, unless it has started or is starting. All who ask meanwhile share the result,
    /// and none can cancel it. If the part can start on demand, the next to ask after a failure
    /// tries again.
    pub(crate) fn ensure_started(self: &Arc<Self>, id: PartId) -> BoxFuture<'static, Result<()>> {
        let Some(part) = self.graph.part(id) else { return Box::pin(std::future::ready(Ok(()))) };
        let is_on_demand = self.graph.is_lazy(id) || self.graph.is_local_value(id);
        let mut attempt = part.lifecycle.start.lock();
        attempt.take_if(|last| is_on_demand && matches!(last.clone().now_or_never(), Some(Err(_))));
        let attempt = attempt.get_or_insert_with(|| {
            let task = self.spawner.spawn(Arc::clone(self).attempt_start(Arc::clone(part)));
            let aborted = || Err(Error::msg("the node is stopping"));
            task.map(move |ended| ended.ok().flatten().flatten().unwrap_or_else(aborted))
                .boxed()
                .shared()
        });
        Box::pin(attempt.clone())
    }

    /// `None` if the node's stop has cut it short.
    async fn attempt_start(self: Arc<Self>, part: Arc<HostedPart>) -> Option<Result<()>> {
        let starting = part.lifecycle.shutdown.run_until_cancelled(self.start_part(&part));
        let result = self.spawner.unless_starts_aborted(starting).await??;
        if let Some(error) = result.as_ref().err().filter(|_| self.graph.is_lazy(part.id)) {
            self.report_failed_start(&part, error);
        }
        Some(result)
    }

    async fn start_part(self: &Arc<Self>, part: &Arc<HostedPart>) -> Result<()> {
        let first: Vec<_> =
            self.graph.prerequisites(part).map(|id| self.ensure_started(id)).collect();
        try_join_all(first).await?;

        let label = part.label();
        let start = &self.graph.assembly.parts[part.id].recipe.start;
        let started = part.hook(|| async {
            start(self.supplier.supply(&self.graph, part, &TaskArgs::default())?).await
        });
        let instance = started
            .await
            .map_err(|error| error.context(format_args!("`{label}` failed to start")))?;
        let instance = part.lifecycle.instance.get_or_init(|| instance);
        if let Some(served) = &instance.served {
            part.callee.implementation.get_or_init(|| Arc::clone(served));
        }
        tracing::debug!("started `{label}`");

        self.progress.publish(part, part.check_health().await);
        if instance.health.is_some() {
            self.spawner.spawn(Arc::clone(self).watch_health(Arc::clone(part)));
        }
        if let Some(tenure) = part.tenure.clone() {
            let terms = self.spawner.spawn(Arc::clone(self).take_turns(Arc::clone(part), tenure));
            *part.lifecycle.run.lock() = Some(terms);
        } else if instance.run.is_some() {
            part.set_run_phase(RunPhase::Waiting(Instant::now()));
            let run = self.spawner.spawn(Arc::clone(self).run_part(Arc::clone(part)));
            *part.lifecycle.run.lock() = Some(run);
        }
        Ok(())
    }
}
