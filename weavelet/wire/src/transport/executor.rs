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

/// The weight of the calls or replies that one side takes in before it lets their tasks run: 16 small
/// ones, or two of 64 KiB. If it took all that have come, the two sides would take turns to be idle.
const BATCH: usize = 128 << 10;

/// How often the futures may wake each other before other tasks have their turn.
const ROUNDS: usize = 16;

const IDLE: u8 = 0;
const RUNNING: u8 = 1;
/// Woken, and not yet polled since.
const NOTIFIED: u8 = 2;

type Spawned = Mutex<Vec<BoxFuture<'static, ()>>>;

/// Adds futures to the task of a connection. None may block, since that would hold up the others.
#[derive(Clone)]
pub struct Executor(Arc<Shared>);

/// As a waker, it wakes the task unless that is running already: tokio would take that for a yield.
struct Shared {
    /// The task owns these futures, which it has not polled yet.
    spawned: Weak<Spawned>,
    state: AtomicU8,
    task: AtomicWaker,
    /// The future that waits in [`Executor::pause_after_batch`].
    next_turn: AtomicWaker,
    /// The weight of the tasks that are [counted](Executor::count_ready).
    ready: AtomicUsize,
}

/// A task that is about to run. See [`Executor::count_ready`].
pub struct ReadyTask(Arc<Shared>, usize);

impl Drop for ReadyTask {
    fn drop(&mut self) {
        self.0.ready.fetch_sub(self.1, Relaxed);
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(NOTIFIED, AcqRel) == IDLE {
            self.task.wake();
        }
    }
}

impl Shared {
    /// Polls the futures. Returns whether all are waiting; if not, the task must run again.
    fn take_turn(
        self: &Arc<Self>,
        spawned: &Spawned,
        running: &mut FuturesUnordered<BoxFuture<'static, ()>>,
    ) -> bool {
        let waker = Waker::from(Arc::clone(self));
        let mut cx = Context::from_waker(&waker);
        for _ in 0..ROUNDS {
            self.state.swap(RUNNING, AcqRel);
            running.extend(spawned.lock().drain(..));
            while let Poll::Ready(Some(())) = running.poll_next_unpin(&mut cx) {}
            if let Some(waiting) = self.next_turn.take() {
                waiting.wake();
                return false;
            }
            if self.state.compare_exchange(RUNNING, IDLE, Release, Acquire).is_ok() {
                return true;
            }
        }
        false
    }
}

impl Executor {
    /// An executor, and the future that runs its work. That never ends; dropping it drops all work.
    pub fn new() -> (Self, impl Future<Output = ()> + Send) {
        let spawned = Arc::<Spawned>::default();
        let shared = Arc::new(Shared {
            spawned: Arc::downgrade(&spawned),
            state: AtomicU8::new(NOTIFIED),
            task: AtomicWaker::new(),
            next_turn: AtomicWaker::new(),
            ready: AtomicUsize::new(0),
        });
        let executor = Self(Arc::clone(&shared));
        let mut running = FuturesUnordered::new();
        let mut has_yielded = false;
        let run = std::future::poll_fn(move |cx| {
            shared.task.register(cx.waker());
            let others_go_first = !has_yielded && shared.ready.load(Relaxed) > 0;
            has_yielded = others_go_first || !shared.take_turn(&spawned, &mut running);
            if has_yielded {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        });
        (executor, run)
    }

    /// Runs `future` with the others, or drops it if they are gone.
    pub fn spawn(&self, future: impl Future + Send + 'static) {
        if let Some(spawned) = self.0.spawned.upgrade() {
            spawned.lock().push(future.map(drop).boxed());
            self.0.wake_by_ref();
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

    /// Counts a task that the connection has woken with a payload of `len` bytes, until that runs. While
    /// there are any, the executor lets them go first, so that their frames leave in one write. A lone
    /// call never waits.
    pub fn count_ready(&self, len: usize) -> ReadyTask {
        let weight = len.max(BATCH / 16);
        self.0.ready.fetch_add(weight, Relaxed);
        ReadyTask(Arc::clone(&self.0), weight)
    }

    /// For the connection's reader. Once it has woken a batch of tasks, this lets them run.
    pub async fn pause_after_batch(&self) {
        let mut must_wait = self.0.ready.load(Relaxed) >= BATCH;
        let next_turn = |cx: &mut Context<'_>| {
            if !std::mem::take(&mut must_wait) {
                return Poll::Ready(());
            }
            self.0.next_turn.register(cx.waker());
            Poll::Pending
        };
        std::future::poll_fn(next_turn).await;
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
