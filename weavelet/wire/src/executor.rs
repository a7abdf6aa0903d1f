//! Runs all the futures of one connection as a single task.
//!
//! A connection has a reader and a writer, and hyper adds futures of its own.
//! As tasks of their own they hand each frame from one to the next, and tokio soon wakes another
//! thread to help, which costs more than the call itself.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

/// How often the futures may wake each other before other tasks have their turn.
const ROUNDS: usize = 16;

const IDLE: u8 = 0;
const RUNNING: u8 = 1;
/// Running, and woken again since the round began.
const NOTIFIED: u8 = 2;

/// Adds futures to the task of a connection. None may block, since that would hold up the others.
#[derive(Clone)]
pub struct Executor {
    spawned: Weak<Spawned>,
    shared: Arc<TaskWaker>,
}

type Spawned = Mutex<Vec<BoxFuture<'static, ()>>>;

/// A call under way. See [`Executor::count_call`].
pub struct CountedCall(Arc<TaskWaker>);

impl Drop for CountedCall {
    fn drop(&mut self) {
        self.0.calls.fetch_sub(1, Relaxed);
    }
}

/// Wakes the task, unless it is running already: tokio would take that for a yield.
#[derive(Default)]
struct TaskWaker {
    state: AtomicU8,
    task: AtomicWaker,
    calls: AtomicUsize,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(NOTIFIED, AcqRel) == IDLE {
            self.task.wake();
        }
    }
}

impl Executor {
    /// An executor, and the future that runs its work. That never ends; dropping it drops all work.
    pub fn new() -> (Self, impl Future<Output = ()> + Send) {
        let (spawned, shared) = (Arc::<Spawned>::default(), Arc::<TaskWaker>::default());
        let executor = Self { spawned: Arc::downgrade(&spawned), shared: Arc::clone(&shared) };
        let (waker, mut futures, mut has_waited) =
            (Waker::from(Arc::clone(&shared)), FuturesUnordered::new(), false);
        let work = std::future::poll_fn(move |cx| {
            let TaskWaker { state, task, calls } = &*shared;
            has_waited = !has_waited && calls.load(Relaxed) > 1;
            if has_waited {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            task.register(cx.waker());
            for _ in 0..ROUNDS {
                state.swap(RUNNING, AcqRel);
                futures.extend(spawned.lock().drain(..));
                while let Poll::Ready(Some(())) =
                    futures.poll_next_unpin(&mut Context::from_waker(&waker))
                {}
                if state.compare_exchange(RUNNING, IDLE, Release, Acquire).is_ok() {
                    return Poll::Pending;
                }
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        });
        (executor, work)
    }

    /// Runs `future` with the others, or drops it if they are gone.
    pub fn spawn(&self, future: impl Future + Send + 'static) {
        if let Some(spawned) = self.spawned.upgrade() {
            spawned.lock().push(future.map(drop).boxed());
            self.shared.wake_by_ref();
        }
    }

    /// The same, for a future whose output is wanted. That is `None` if the others are gone.
    pub async fn run<T: Send + 'static>(
        &self,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (sender, output) = tokio::sync::oneshot::channel();
        self.spawn(async { sender.send(future.await) });
        output.await.ok()
    }

    /// Counts a call. While there are several, the executor lets other tasks that are ready run
    /// first, so that their frames leave in one write. A lone call never waits.
    pub fn count_call(&self) -> CountedCall {
        self.shared.calls.fetch_add(1, Relaxed);
        CountedCall(Arc::clone(&self.shared))
    }
}

/// An executor in a task of its own, which ends with the last clone so that a frozen peer cannot keep
/// it alive.
#[derive(Clone)]
pub struct ExecutorTask {
    /// Adds futures to it.
    pub executor: Executor,
    _task: Arc<AbortOnDropHandle<()>>,
}

impl ExecutorTask {
    /// Starts it on the current runtime.
    pub fn spawn() -> Self {
        let (executor, work) = Executor::new();
        Self { executor, _task: Arc::new(AbortOnDropHandle::new(tokio::spawn(work))) }
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        self.spawn(future);
    }
}
