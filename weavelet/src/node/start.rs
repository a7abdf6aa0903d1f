//! Starts each part once, after what it depends on, and then runs it.

use std::convert::Infallible;
use std::fs::File;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use weavelet_wire::handshake::State;

use super::{HostedPart, Node};
use crate::app::PartId;
use crate::base::lock;
use crate::call::Start;
use crate::{Error, Result, Shutdown, TaskArgs};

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
            let (node, acceptor) = (Arc::clone(self), Arc::clone(acceptor));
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
                    |id| self.graph.part(id).is_none_or(|own| own.instance().is_some());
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
                .filter(|own| !own.is_empty())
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

        let (label, start) = (part.label(), &self.graph.assembly.parts[part.id].recipe.start);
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
        if instance.run.is_some() {
            let run = self.spawner.spawn(Arc::clone(self).run_part(Arc::clone(part)));
            *part.lifecycle.run.lock() = Some(run);
        }
        Ok(())
    }

    async fn run_part(self: Arc<Self>, part: Arc<HostedPart>) {
        let Some(run) = part.instance().and_then(|instance| instance.run.as_ref()) else { return };
        let shutdown = &part.lifecycle.shutdown;
        let result = match shutdown.run_until_cancelled(self.wait_to_run(part.id)).await {
            None => return,
            Some(Ok(_lock)) => tokio::select! {
                biased;
                result = part.hook(|| run(Shutdown::new(shutdown.clone()))) => result,
                never = self.end_if_replaced(&part) => match never {},
            },
            Some(Err(error)) => Err(error),
        };
        let result = result
            .map_err(|error| error.context(format_args!("the `run` of `{}` failed", part.label())));
        if result.is_err() || self.graph.assembly.manifest.components[part.id].is_main() {
            self.progress.end(result);
        }
    }

    /// Tells a singleton to end its `run` once another release has taken the place of this one.
    async fn end_if_replaced(&self, part: &HostedPart) -> Infallible {
        if self.graph.assembly.parts[part.id].recipe.singleton {
            self.release.until(|release| release.ends_singletons(&self.graph.plan)).await;
            tracing::warn!("stopping `{}`, since this release has been replaced", part.label());
            self.release.change(|release| release.has_stopped_singleton = true);
            part.lifecycle.shutdown.cancel();
        }
        std::future::pending().await
    }

    /// Waits until the node has started. A singleton also waits until this release is the current
    /// one, and until it has the lock that this returns.
    async fn wait_to_run(&self, id: PartId) -> Result<Option<File>> {
        self.progress.started().await;
        if !self.graph.assembly.parts[id].recipe.singleton {
            return Ok(None);
        }
        self.release.until(|release| release.lets_singletons_begin(&self.graph.plan)).await;
        if self.progress.is_draining() {
            std::future::pending::<()>().await;
        }
        if !self.locks_singletons {
            return Ok(None);
        }
        // By its full name, since the shortest can differ between two releases.
        let name = self.graph.full_name(id);
        lock::pass_guard(&self.graph.plan.singleton_guard, name).await?;
        let path = self.supplier.info.state_dir()?.join(format!(".singleton-{name}.lock"));
        lock::acquire(&path, name).await.map(Some)
    }
}
