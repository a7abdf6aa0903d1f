//! A timer for deadlines, which hardly ever pass.
//!
//! All of tokio's timers share one lock, and a new one that is due before the others interrupts a worker.
//! So the calls of a thread first wait for the end of one shared pause. Only those that outlast it set
//! timers of their own.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::watch;
use tokio::time::Instant;

const PAUSE: Duration = Duration::from_millis(100);

thread_local! {
    static LATEST: RefCell<Option<Pause>> = const { RefCell::new(None) };
}

struct Pause {
    ends: Instant,
    /// Its sender is dropped at that time, or with the runtime.
    running: watch::Receiver<()>,
}

impl Pause {
    fn begin(runtime: &Handle) -> Self {
        let (ends, (sender, running)) = (Instant::now() + PAUSE, watch::channel(()));
        runtime.spawn(tokio::time::sleep_until(ends).map(|()| drop(sender)).boxed());
        Self { ends, running }
    }
}

/// This thread's pause, if that ends by `deadline`.
fn pause_until(deadline: Instant) -> Option<watch::Receiver<()>> {
    let runtime = Handle::current();
    // A runtime of one thread may have a clock of its own, and stands still while its thread is elsewhere.
    if runtime.runtime_flavor() != RuntimeFlavor::MultiThread {
        return None;
    }
    let join = |latest: &RefCell<Option<Pause>>| {
        let mut latest = latest.borrow_mut();
        latest.take_if(|pause| pause.running.has_changed().is_err());
        let pause = latest.get_or_insert_with(|| Pause::begin(&runtime));
        (pause.ends <= deadline).then(|| pause.running.clone())
    };
    LATEST.try_with(join).ok().flatten()
}

/// Ends at `deadline`. It costs little if it is dropped soon.
pub(crate) async fn passed(deadline: Instant) {
    if let Some(mut pause) = pause_until(deadline) {
        let _ended = pause.changed().await;
    }
    tokio::time::sleep_until(deadline).await;
}

#[cfg(test)]
mod tests {
    use tokio::runtime::{Builder, Runtime};

    use super::*;

    fn far() -> Instant {
        Instant::now() + Duration::from_secs(3600)
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn it_ends_at_its_deadline_whether_that_is_within_the_pause_or_beyond() {
        for time in [Duration::ZERO, PAUSE / 10, 2 * PAUSE] {
            let deadline = Instant::now() + time;
            tokio::time::timeout(Duration::from_secs(60), passed(deadline)).await.unwrap();
            assert!(Instant::now() >= deadline);
        }
    }

    #[test]
    fn a_pause_is_shared_until_it_ends_and_never_outlasts_a_deadline() {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
        // While the only worker is kept, no pause can end.
        let ((began, has_begun), (release, kept)) =
            (std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
        runtime.spawn(async move { (began.send(()), kept.recv()) });
        has_begun.recv().unwrap();
        runtime.block_on(async {
            let (now, mut first) = (Instant::now(), pause_until(far()).unwrap());
            assert!(pause_until(far()).unwrap().same_channel(&first));
            assert!(pause_until(now + PAUSE / 2).is_none());
            drop(release);
            first.changed().await.unwrap_err();
            assert!(!pause_until(far()).unwrap().same_channel(&first));
        });
    }

    #[test]
    fn a_pause_ends_with_its_runtime_and_is_not_for_one_of_one_thread() {
        let runtime = Runtime::new().unwrap();
        let pause = runtime.block_on(async { pause_until(far()) }).unwrap();
        let one_thread = Builder::new_current_thread().enable_time().build().unwrap();
        assert!(one_thread.block_on(async { pause_until(far()) }).is_none());
        drop(runtime);
        assert!(pause.has_changed().is_err());
    }
}
