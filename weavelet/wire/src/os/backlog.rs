//! Writes from a thread of its own, so that a reader who stalls holds up nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Beyond this many bytes that wait, items are dropped.
const CAPACITY: usize = 8 << 20;

/// A bounded queue of things to write. Its thread lasts as long as the process.
pub struct Backlog<T>(Arc<Shared<T>>);

struct Shared<T> {
    queue: Mutex<Queue<T>>,
    filled: Condvar,
    written: Condvar,
}

struct Queue<T> {
    items: Vec<(T, usize)>,
    /// The size of the items that wait, and of those being written.
    bytes: usize,
    dropped: u64,
}

impl<T: Send + 'static> Backlog<T> {
    /// `notice` gets the last item that was written and the number that were dropped, and says so in an item.
    pub fn spawn(write: impl Fn(&T) + Send + 'static, notice: fn(&T, u64) -> T) -> Self {
        let queue = Mutex::new(Queue { items: Vec::new(), bytes: 0, dropped: 0 });
        let shared = Arc::new(Shared { queue, filled: Condvar::new(), written: Condvar::new() });
        let backlog = Self(Arc::clone(&shared));
        // With no thread the queue fills, and items are dropped.
        let _ = std::thread::Builder::new()
            .name("weaver-log".to_owned())
            .spawn(move || shared.drain(write, notice));
        backlog
    }

    /// Returns false if it has dropped the item.
    pub fn push(&self, item: T, bytes: usize) -> bool {
        let mut queue = self.0.queue.lock();
        if queue.bytes > CAPACITY {
            queue.dropped += 1;
            return false;
        }
        queue.bytes += bytes;
        queue.items.push((item, bytes));
        self.0.filled.notify_one();
        true
    }

    /// Waits until all is written: for up to `limit`, and only while some is read within each `patience`.
    pub fn flush(&self, patience: Duration, limit: Duration) {
        let deadline = Instant::now() + limit;
        let mut queue = self.0.queue.lock();
        while queue.bytes > 0
            && !self
                .0
                .written
                .wait_until(&mut queue, deadline.min(Instant::now() + patience))
                .timed_out()
        {}
    }
}

impl<T> Shared<T> {
    fn drain(&self, write: impl Fn(&T), notice: fn(&T, u64) -> T) {
        loop {
            let mut queue = self.queue.lock();
            self.filled.wait_while(&mut queue, |queue| queue.items.is_empty());
            let mut batch = std::mem::take(&mut queue.items).into_iter();
            drop(queue);
            while let Some((item, bytes)) = batch.next() {
                write(&item);
                let mut queue = self.queue.lock();
                queue.bytes -= bytes;
                if batch.len() == 0 && queue.dropped > 0 {
                    let dropped = std::mem::take(&mut queue.dropped);
                    queue.items.push((notice(&item, dropped), 1));
                    queue.bytes += 1;
                }
                self.written.notify_all();
            }
        }
    }
}
