//! Starts each part once, after what it depends on, and then runs it.

use std::fs::{File, TryLockError};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use weavelet_wire::handshake::State;

use super::{Node, Unit};
use crate::app::PartId;
use crate::{Error, Result, Shutdown};

impl Node {
    /// Starts every component but the lazy ones, then begins their `run`.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<()> {
        let (lazy, eager): (Vec<_>, Vec<_>) =
            self.components().partition(|unit| self.is_lazy(unit.id));
        lazy.iter().for_each(|unit| self.publish(unit, State::Ready));
        try_join_all(eager.iter().map(|unit| self.ensure_started(unit.id))).await?;
        self.declare_started();
        Ok(())
    }

    /// From now on, a component's `run` begins as soon as it has started.
    pub(crate) fn declare_started(&self) {
        self.progress.change(|progress| {
            progress.started = true;
            progress.version += 1;
        });
    }

    fn is_lazy(&self, id: PartId) -> bool {
        self.assembly.parts[id].recipe.lazy
    }

    /// Starts a part, unless it has started or is starting. All who ask meanwhile share the result,
    /// and none can cancel it. After a failure, the next to ask tries again.
    pub(crate) fn ensure_started(self: &Arc<Self>, id: PartId) -> BoxFuture<'static, Result<()>> {
        let Some(unit) = self.unit(id) else { return Box::pin(std::future::ready(Ok(()))) };
        let mut attempt = unit.attempt.lock();
        attempt.take_if(|attempt| {
            self.is_lazy_or_local(id) && matches!(attempt.clone().now_or_never(), Some(Err(_)))
        });
        let attempt = attempt.get_or_insert_with(|| {
            let (node, unit) = (Arc::clone(self), Arc::clone(unit));
            let task = self.spawn(async move {
                let starting = unit.shutdown.run_until_cancelled(node.start_unit(&unit));
                let result = node.no_more_starts.run_until_cancelled(starting).await??;
                if let Some(error) = result.as_ref().err().filter(|_| node.is_lazy(id)) {
                    node.shun(&unit, error);
                }
                Some(result)
            });
            let result = task.map(|ended| ended.ok().flatten().flatten());
            result
                .map(|result| result.unwrap_or_else(|| Err(Error::msg("the node is stopping"))))
                .boxed()
                .shared()
        });
        Box::pin(attempt.clone())
    }

    /// Whether the part may be started after the node has.
    fn is_lazy_or_local(&self, id: PartId) -> bool {
        self.is_lazy(id) || self.assembly.parts[id].interface.is_none()
    }

    async fn start_unit(self: &Arc<Self>, unit: &Arc<Unit>) -> Result<()> {
        // A remote dependency may call back to this node, so what lies below it counts too.
        let components = self
            .components()
            .map(|other| other.id)
            .filter(|&id| unit.below[id] && !self.is_lazy(id));
        let direct = self.assembly.edges[unit.id].iter().copied();
        let locals = direct.filter(|&id| self.assembly.parts[id].interface.is_none());
        let first: Vec<_> = components.chain(locals).map(|id| self.ensure_started(id)).collect();
        try_join_all(first).await?;

        let part = &self.assembly.parts[unit.id];
        let started = unit.hook(|| async { (part.recipe.start)(self.supply(unit)?).await }).await;
        let instance = started
            .map_err(|error| error.context(format_args!("`{}` failed to start", part.label)))?;
        let instance = unit.instance.get_or_init(|| instance);
        tracing::debug!("started `{}`", part.label);

        let state = self.check_health(unit).await;
        self.publish(unit, state);
        if instance.health.is_some() {
            self.spawn(Arc::clone(self).watch_health(Arc::clone(unit)));
        }
        if instance.run.is_some() {
            *unit.run.lock() = Some(self.spawn(Arc::clone(self).run_unit(Arc::clone(unit))));
        }
        Ok(())
    }

    async fn run_unit(self: Arc<Self>, unit: Arc<Unit>) {
        let part = &self.assembly.parts[unit.id];
        let Some(run) = unit.instance.get().and_then(|instance| instance.run.as_ref()) else {
            return;
        };
        let turn = async {
            self.progress.until(|progress| progress.started).await;
            if part.recipe.singleton { self.singleton_turn(unit.id).await } else { Ok(None) }
        };
        let result = match unit.shutdown.run_until_cancelled(turn).await {
            None => return,
            Some(Ok(_lock)) => unit.hook(|| run(Shutdown::new(unit.shutdown.clone()))).await,
            Some(Err(error)) => Err(error),
        };
        let result = result
            .map_err(|error| error.context(format_args!("the `run` of `{}` failed", part.label)));
        if result.is_err() || self.assembly.manifest.components[unit.id].is_main() {
            self.progress.change(|progress| match (&progress.ended, result) {
                // The first failure is the node's, and is logged as it exits.
                (Some(Err(_)), Err(later)) => tracing::error!("{later}"),
                (Some(Err(_)), Ok(())) => {}
                (_, result) => progress.ended = Some(result),
            });
        }
    }

    /// Waits until this release is live, and no other process on the host runs the singleton. The
    /// lock lasts as long as the file is open, so a crash frees it.
    async fn singleton_turn(&self, id: PartId) -> Result<Option<File>> {
        self.progress.until(|progress| progress.live && !progress.draining).await;
        if !self.locks_singletons {
            return Ok(None);
        }
        // The full name, since the shortest can differ between two releases.
        let name = &self.assembly.manifest.components[id].name;
        let path = self.info.state_dir()?.join(format!(".singleton-{name}.lock"));
        let failed =
            |error| Error::from(error).context(format_args!("cannot lock {}", path.display()));
        let file = File::create(&path).map_err(failed)?;
        for round in 0u64.. {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(failed(error)),
                Err(TryLockError::WouldBlock) if round == 0 => {
                    tracing::info!(
                        "`{name}` will run once another process lets go of {}",
                        path.display()
                    );
                }
                Err(TryLockError::WouldBlock) => {
                    tokio::time::sleep(Duration::from_millis(100)).await
                }
            }
        }
        Ok(Some(file))
    }
}
