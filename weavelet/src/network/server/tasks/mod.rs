//! Gives the calls of one connection their tasks, and cancels them.
//!
//! For a quick method, a task of its own and the waking of another thread cost more than the call. So
//! calls to such methods that arrive together share one task. Any of them may turn out to be slow after
//! all, and then the rest get their own.

#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;
use tokio::sync::oneshot::error::TryRecvError;
use tokio::task::coop::unconstrained;
use tokio::time::{Sleep, sleep};
use weavelet_wire::executor::{BATCH, Executor, weight};
use weavelet_wire::stream::Lanes;

use crate::base::clock::Tick;

/// A call is quick if it ends without waiting, and within this time.
const QUICK: Duration = Duration::from_micros(100);
/// A method is quick once this many of its calls in a row have been.
const STREAK: u8 = 8;
/// How long calls may share a task. Beyond this, other cores are worth waking.
const SHARED_TIME: Duration = Duration::from_micros(200);
/// The longest that calls wait behind one that keeps its thread.
const PATIENCE: Duration = Duration::from_millis(10);

/// The indices of a component and of its method.
type Method = (u16, u16);

pub(super) struct Tasks {
    executor: Executor,
    streaks: FxHashMap<Method, Arc<AtomicU8>>,
    /// The calls that will share a task.
    batch: Vec<Call>,
    batch_weight: usize,
    /// All batches share it until it ends, since setting so short a timer takes a system call.
    patience: Option<Pin<Box<Sleep>>>,
    /// Dropping one cancels its call. Those of finished calls are swept out now and then, so that a
    /// call needs no lock to report back.
    cancellers: FxHashMap<u64, oneshot::Sender<()>>,
    sweep_at: usize,
}

impl Tasks {
    pub(super) fn new(executor: Executor) -> Self {
        let (streaks, batch, patience, cancellers) = Default::default();
        Self { executor, streaks, batch, batch_weight: 0, patience, cancellers, sweep_at: 0 }
    }

    /// Takes a call with a request of `len` bytes. If it has an `id`, it can be cancelled, and dropping
    /// this does so. It may not begin until [`begin_batch`](Self::begin_batch).
    pub(super) fn add(
        &mut self,
        method: Method,
        len: usize,
        id: Option<u64>,
        future: BoxFuture<'static, ()>,
    ) {
        let streak = Arc::clone(self.streaks.entry(method).or_default());
        let call = Call { future, cancelled: id.map(|id| self.cancellation(id)), streak };
        if call.streak.load(Relaxed) == STREAK {
            self.batch.push(call);
            self.batch_weight += weight(len);
        } else {
            self.spawn(call);
        }
    }

    /// Whether some calls wait for their batch to begin, and more could join them.
    pub(super) fn has_open_batch(&self) -> bool {
        (1..BATCH).contains(&self.batch_weight)
    }

    /// Ends once each call has ended, or has a task of its own.
    pub(super) async fn begin_batch(&mut self, lanes: &Lanes) {
        self.batch_weight = 0;
        if self.batch.len() <= 1 {
            return self.batch.pop().into_iter().for_each(|call| self.spawn(call));
        }
        // A connection that is woken waits for the thread that woke it, which the next call may keep.
        let _corks = [lanes.small.cork(), lanes.bulk.cork()];
        let next = Vec::with_capacity(self.batch.len());
        let batch = Arc::new(Mutex::new(std::mem::replace(&mut self.batch, next).into_iter()));
        self.patience.take_if(|timer| timer.is_elapsed());
        let patience = self.patience.get_or_insert_with(|| Box::pin(sleep(PATIENCE)));
        // If this task had used up its budget, the timer would be set only after the batch has run.
        unconstrained(select(tokio::spawn(run(Arc::clone(&batch))), patience)).await;
        batch.lock().by_ref().for_each(|call| self.spawn(call));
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

    fn spawn(&self, mut call: Call) {
        let ready = self.executor.count_ready(0);
        tokio::spawn(async move {
            drop(ready);
            if call.begin().await.is_pending() {
                call.finish().await;
            }
        });
    }
}

/// Runs calls from `batch` until one has to wait, or they have had their time.
async fn run(batch: Arc<Mutex<std::vec::IntoIter<Call>>>) {
    let (began, next) = (Tick::now(), || batch.lock().next());
    while began.elapsed() < SHARED_TIME
        && let Some(mut call) = next()
    {
        if call.begin().await.is_pending() {
            return drop(tokio::spawn(call.finish()));
        }
    }
}

struct Call {
    future: BoxFuture<'static, ()>,
    cancelled: Option<oneshot::Receiver<()>>,
    /// How many calls of its method in a row have been quick, up to [`STREAK`].
    streak: Arc<AtomicU8>,
}

impl Call {
    /// Polls it once, unless it has been cancelled.
    async fn begin(&mut self) -> Poll<()> {
        if self.cancelled.as_mut().is_some_and(|own| own.try_recv() == Err(TryRecvError::Closed)) {
            return Poll::Ready(());
        }
        let began = Tick::now();
        let polled = poll_fn(|cx| Poll::Ready(self.future.poll_unpin(cx))).await;
        let (is_quick, before) =
            (polled.is_ready() && began.elapsed() < QUICK, self.streak.load(Relaxed));
        let after = if is_quick { STREAK.min(before + 1) } else { 0 };
        // Mostly it is only read, so threads do not contend for it.
        if after != before {
            self.streak.store(after, Relaxed);
        }
        polled
    }

    async fn finish(self) {
        match self.cancelled {
            Some(cancelled) => drop(select(cancelled, self.future).await),
            None => self.future.await,
        }
    }
}
