//! Spawns a node's futures, and has two ways to end them.

use futures_util::FutureExt;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::base::liveness;

#[derive(Default)]
pub(crate) struct Spawner {
    starts: CancellationToken,
    all: CancellationToken,
}

impl Spawner {
    /// Spawns a task that ends when the node is abandoned.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        tokio::spawn(self.all.clone().run_until_cancelled_owned(task.boxed()))
    }

    /// The same, on the thread that runs none of the app's code.
    pub(crate) fn spawn_for_liveness(&self, task: impl Future<Output = ()> + Send + 'static) {
        liveness::runtime().spawn(self.all.clone().run_until_cancelled_owned(task.boxed()));
    }

    /// Runs the start of a part, unless starts are aborted first.
    pub(super) async fn unless_starts_aborted<T>(
        &self,
        start: impl Future<Output = T>,
    ) -> Option<T> {
        self.starts.run_until_cancelled(start).await
    }

    /// Ends the `start` of every part that is starting, and of any that would start later.
    pub(super) fn abort_starts(&self) {
        self.starts.cancel();
    }

    pub(super) fn abort_all(&self) {
        self.all.cancel();
    }
}
