//! Stops each part after all that depend on it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use weavelet_wire::handshake::State;

use super::{Node, Unit};
use crate::Result;

impl Node {
    /// Takes no more work, finishes what is under way and stops every part. The caller bounds the
    /// time. The error is that of a `run` that failed.
    pub(crate) async fn stop(self: &Arc<Self>) -> Result<()> {
        self.progress.change(|progress| progress.draining = true);
        for unit in self.components() {
            let finishes = unit.state().takes_calls() && self.is_called_back(unit);
            self.publish(unit, if finishes { State::Finishing } else { State::Draining });
        }
        self.listeners.values().for_each(|door| door.close());
        // In a node that is up, work in flight may still need a lazy component.
        if !self.progress.read(|progress| progress.started) {
            self.no_more_starts.cancel();
        }
        let units = self.units.iter().flatten();
        join_all(units.map(|unit| self.spawn(Arc::clone(self).stop_unit(Arc::clone(unit))))).await;
        self.no_more_starts.cancel();
        self.ending().unwrap_or(Ok(()))
    }

    /// What a stop that is under way is waiting for.
    pub(crate) fn holding_up(&self) -> Vec<String> {
        let awaited = |unit: &Arc<Unit>| {
            let what = unit.awaiting.read(|what| *what).filter(|what| !what.is_empty())?;
            Some(format!("{what} of `{}`", unit.origin.component))
        };
        self.units.iter().flatten().filter_map(awaited).collect()
    }

    /// Whether work in flight here may reach `unit` by way of another node.
    fn is_called_back(&self, unit: &Unit) -> bool {
        let mut callers = (0..self.assembly.manifest.components.len())
            .filter(|&id| self.unit(id).is_none() && self.assembly.edges[id].contains(&unit.id));
        callers.any(|caller| self.components().any(|own| own.below[caller]))
    }

    async fn stop_unit(self: Arc<Self>, unit: Arc<Unit>) {
        for dependent in self.units.iter().flatten().filter(|other| other.below[unit.id]) {
            dependent.awaiting.until(Option::is_none).await;
        }
        let awaiting = |what| unit.awaiting.change(|awaiting| *awaiting = what);
        let part = &self.assembly.parts[unit.id];
        self.publish(&unit, State::Draining);
        awaiting(Some("calls"));
        unit.idle().await;

        for door in part.listeners().filter_map(|name| self.listeners.get(name)) {
            door.settle().await;
        }
        // This also ends a `start`, for which nobody waits any more.
        unit.shutdown.cancel();
        awaiting(Some("the `start`"));
        let attempt = unit.attempt.lock().clone();
        if let Some(attempt) = attempt {
            // Whoever asked for the start has its error.
            let _ = attempt.await;
        }
        awaiting(Some("the `run`"));
        let run = unit.run.lock().take();
        if let Some(run) = run {
            // It records its own result.
            let _ = run.await;
        }

        unit.stopped.store(true, Relaxed);
        awaiting(Some("the `stop`"));
        if let Some(stop) = unit.instance.get().and_then(|instance| instance.stop.as_ref())
            && let Err(error) = unit.hook(stop).await
        {
            tracing::error!("`{}` failed to stop: {error}", part.label);
        }
        awaiting(None);
    }
}
