//! Gives each call of one connection its task, and cancels it.

use futures_util::future::{BoxFuture, select};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use weavelet_wire::transport::executor::Executor;

pub(super) struct Tasks {
    executor: Executor,
    /// Dropping a sender cancels its call. The senders of finished calls are swept out now and then, so
    /// that a call needs no lock to report back.
    cancellers: FxHashMap<u64, oneshot::Sender<()>>,
    sweep_at: usize,
}

impl Tasks {
    pub(super) fn new(executor: Executor) -> Self {
        Self { executor, cancellers: FxHashMap::default(), sweep_at: 0 }
    }

    /// Runs a call with a request of `len` bytes. If it has an `id`, it can be cancelled, and dropping
    /// `self` does so.
    pub(super) fn spawn(&mut self, len: usize, id: Option<u64>, call: BoxFuture<'static, ()>) {
        let cancelled = id.map(|id| self.cancellation(id));
        let ready = self.executor.count_ready(len);
        tokio::spawn(async move {
            drop(ready);
            match cancelled {
                Some(cancelled) => drop(select(cancelled, call).await),
                None => call.await,
            }
        });
    }

    pub(super) fn cancel(&mut self, id: u64) {
        self.cancellers.remove(&id);
    }

    fn cancellation(&mut self, id: u64) -> oneshot::Receiver<()> {
        if self.cancellers.len() >= self.sweep_at {
            self.cancellers.retain(|_, canceller| !canceller.is_closed());
            self.sweep_at = 2 * self.cancellers.len() + 16;
        }
        let (canceller, cancelled) = oneshot::channel();
        self.cancellers.insert(id, canceller);
        cancelled
    }
}
