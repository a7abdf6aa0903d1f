use futures_util::StreamExt;
use tokio::sync::mpsc::unbounded_channel;
use weavelet_wire::stream::{Frame, Outbox, Outgoing};

use super::*;

const METHOD: Method = (0, 0);

/// For a connection on which `METHOD` has been quick so far.
fn warmed_up() -> (Tasks, Lanes, Outgoing) {
    let (mut tasks, (outbox, outgoing)) = (Tasks::new(Executor::new(None).0), Outbox::new(1 << 20));
    // The first reading calibrates the clock, which takes longer than a batch may.
    Tick::now();
    tasks.streaks.insert(METHOD, Arc::new(AtomicU8::new(STREAK)));
    (tasks, Lanes::single(outbox), outgoing)
}

#[tokio::test]
async fn a_method_is_batched_after_a_streak_of_quick_calls_and_until_one_waits() {
    let (mut tasks, lanes, _) = warmed_up();
    tasks.streaks.clear();
    let mut is_batched = async |future: BoxFuture<'static, ()>| {
        let (sender, ended) = oneshot::channel::<()>();
        tasks.add(METHOD, 0, None, future.map(|()| drop(sender)).boxed());
        let is_batched = tasks.has_open_batch();
        tasks.begin_batch(&lanes).await;
        ended.await.unwrap_err();
        is_batched
    };
    let mut alone = 0;
    while !is_batched(async {}.boxed()).await {
        alone += 1;
        assert!(alone < 10_000);
    }
    assert!(alone >= usize::from(STREAK));
    is_batched(tokio::task::yield_now().boxed()).await;
    assert!(!is_batched(async {}.boxed()).await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_call_that_keeps_its_thread_holds_back_no_other_reply_of_its_batch() {
    let ((mut tasks, lanes, outgoing), (release, held)) = (warmed_up(), std::sync::mpsc::channel());
    let reply = |id| {
        let outbox = lanes.small.clone();
        async move { assert!(outbox.send(Frame::Cancel(id))) }.boxed()
    };
    let writer = tokio::spawn(outgoing.take(2).collect::<Vec<_>>());
    tasks.add(METHOD, 0, None, reply(1));
    tasks.add(METHOD, 0, None, async move { held.recv().unwrap_or(()) }.boxed());
    tasks.add(METHOD, 0, None, reply(2));
    assert_eq!(tasks.batch.len(), 3);
    tokio::spawn(async move { tasks.begin_batch(&lanes).await });
    let began = std::time::Instant::now();
    while !writer.is_finished() {
        assert!(began.elapsed() < Duration::from_secs(60), "the replies are held back");
        // As a node does, this wakes a worker to watch the timers.
        tokio::spawn(async {});
        std::thread::sleep(Duration::from_millis(1));
    }
    let written = writer.await.unwrap();
    assert!([1, 2].iter().all(|&id| written.contains(&Frame::Cancel(id))), "{written:?}");
    release.send(()).unwrap();
}

#[tokio::test]
async fn calls_of_a_batch_that_have_to_wait_all_begin_and_are_cancelled_one_by_one() {
    struct Noted(tokio::sync::mpsc::UnboundedSender<(&'static str, u64)>, u64);
    impl Drop for Noted {
        fn drop(&mut self) {
            let _ = self.0.send(("dropped", self.1));
        }
    }
    let ((mut tasks, lanes, _), (notes, mut noted)) = (warmed_up(), unbounded_channel());
    for id in 0..3 {
        let own = Noted(notes.clone(), id);
        let call = async move {
            own.0.send(("began", id)).unwrap();
            std::future::pending::<()>().await;
            drop(own);
        };
        tasks.add(METHOD, 0, (id > 0).then_some(id), call.boxed());
    }
    tasks.begin_batch(&lanes).await;
    for id in 0..3 {
        assert_eq!(noted.recv().await, Some(("began", id)));
    }
    tasks.cancel(2);
    assert_eq!(noted.recv().await, Some(("dropped", 2)));
    drop(tasks);
    assert_eq!(noted.recv().await, Some(("dropped", 1)));
    tokio::task::yield_now().await;
    assert!(noted.is_empty());
}
