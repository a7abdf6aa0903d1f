//! A value that tasks can wait on.

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Like tokio's `watch`, which wakes its waiters in a random order and so would keep a simulation
/// from replaying.
#[derive(Default)]
pub(crate) struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub(crate) fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.value.lock())
    }

    pub(crate) fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.value.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `find` finds something in the value.
    pub(crate) async fn wait<R>(&self, mut find: impl FnMut(&T) -> Option<R>) -> R {
        if let Some(found) = self.read(&mut find) {
            return found;
        }
        loop {
            let changed = self.changed.notified();
            match self.read(&mut find) {
                Some(found) => return found,
                None => changed.await,
            }
        }
    }

    pub(crate) async fn until(&self, mut holds: impl FnMut(&T) -> bool) {
        self.wait(|value| holds(value).then_some(())).await;
    }
}
