//! Runs all the futures of one connection as a single task.
//!
//! hyper has a future for the connection and one for each stream, and we add the stream's reader.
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

/// How often the members may wake each other before other tasks have their turn.
const ROUNDS: usize = 16;

const ASLEEP: u8 = 0;
const AWAKE: u8 = 1;
/// Awake, and woken again since the round began.
const WANTED: u8 = 2;

/// Adds futures to a crew. None may block, since that would hold up the others.
#[derive(Clone)]
pub struct Crew {
    joining: Weak<Joining>,
    signal: Arc<Signal>,
}

type Joining = Mutex<Vec<BoxFuture<'static, ()>>>;

/// A call under way. See [`Crew::expect`].
pub struct Expected(Arc<Signal>);

impl Drop for Expected {
    fn drop(&mut self) {
        self.0.expected.fetch_sub(1, Relaxed);
    }
}

/// Wakes the task, unless it is running: tokio would take that for a yield.
#[derive(Default)]
struct Signal {
    state: AtomicU8,
    task: AtomicWaker,
    expected: AtomicUsize,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WANTED, AcqRel) == ASLEEP {
            self.task.wake();
        }
    }
}

impl Crew {
    /// A crew, and the future that runs it. That never ends; dropping it drops all members.
    pub fn new() -> (Self, impl Future<Output = ()> + Send) {
        let (joining, signal) = (Arc::<Joining>::default(), Arc::<Signal>::default());
        let crew = Self { joining: Arc::downgrade(&joining), signal: Arc::clone(&signal) };
        let (waker, mut members, mut has_waited) =
            (Waker::from(Arc::clone(&signal)), FuturesUnordered::new(), false);
        let work = std::future::poll_fn(move |cx| {
            let Signal { state, task, expected } = &*signal;
            has_waited = !has_waited && expected.load(Relaxed) > 1;
            if has_waited {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            task.register(cx.waker());
            for _ in 0..ROUNDS {
                state.swap(AWAKE, AcqRel);
                members.extend(joining.lock().drain(..));
                while let Poll::Ready(Some(())) =
                    members.poll_next_unpin(&mut Context::from_waker(&waker))
                {}
                if state.compare_exchange(AWAKE, ASLEEP, Release, Acquire).is_ok() {
                    return Poll::Pending;
                }
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        });
        (crew, work)
    }

    /// Runs `future` with the others, or drops it if they are gone.
    pub fn spawn(&self, future: impl Future + Send + 'static) {
        if let Some(joining) = self.joining.upgrade() {
            joining.lock().push(future.map(drop).boxed());
            self.signal.wake_by_ref();
        }
    }

    /// Counts a call. While there are several, the crew lets the tasks that are ready run before it
    /// does, so that their frames leave in one write. A lone call never waits.
    pub fn expect(&self) -> Expected {
        self.signal.expected.fetch_add(1, Relaxed);
        Expected(Arc::clone(&self.signal))
    }
}

impl<F: Future + Send + 'static> hyper::rt::Executor<F> for Crew {
    fn execute(&self, future: F) {
        self.spawn(future);
    }
}
