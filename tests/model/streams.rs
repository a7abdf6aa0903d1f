//! Streams and lists of replicas behave alike under every runner, and in the simulation.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use weavelet::intercept::{Call, Interceptor, Next, Outcome, Side};
use weavelet::simulation::{Random, Simulation, Workload, World};
use weavelet::testing::{Runner, Test};
use weavelet::{
    App, CallContext, Error, Ref, RemoteError, RemoteErrorKind, Result, Streaming, async_trait,
};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Flaw {
    Odd(u64),
    Remote(RemoteError),
}

impl From<RemoteError> for Flaw {
    fn from(error: RemoteError) -> Self {
        Self::Remote(error)
    }
}

/// A type of the app's own may have this name too.
mod own {
    #[derive(serde::Serialize, serde::Deserialize)]
    pub(super) struct Streaming<T>(pub(super) T);
}

#[weavelet::interface]
trait Numbers {
    async fn below(&self, end: u64) -> Result<Streaming<u64>>;
    /// Halves each, fails for those that are odd, and panics at 0.
    #[weavelet(timeout = "1s")]
    async fn halve(&self, numbers: Streaming<u64, Flaw>) -> Result<Streaming<u64, Flaw>, Flaw>;
    /// Pauses for the given milliseconds before it reads, and after.
    #[weavelet(timeout = "1s")]
    async fn sum(&self, before: u64, numbers: Streaming<u64>, after: u64) -> Result<u64>;
    #[weavelet(no_retry)]
    async fn first(&self, label: &str, numbers: Streaming<u64>) -> Result<Streaming<String>>;
    /// The metadata that its stream sees, and whether that has a deadline.
    async fn context(&self) -> Result<Streaming<(String, bool)>>;
    async fn blocks(&self, sizes: Vec<usize>) -> Result<Streaming<Vec<u8>>>;
    async fn namesake(&self, value: own::Streaming<u8>) -> Result<u8>;
}

#[derive(Default)]
struct Counter;

#[weavelet::component(Numbers)]
impl Counter {}

fn of(numbers: impl IntoIterator<Item = u64, IntoIter: Send + 'static>) -> Streaming<u64> {
    Streaming::new(stream::iter(numbers).map(Ok))
}

#[async_trait]
impl Numbers for Counter {
    async fn below(&self, end: u64) -> Result<Streaming<u64>> {
        if end == 0 { Err(Error::msg("there are none")) } else { Ok(of(0..end)) }
    }

    async fn halve(&self, numbers: Streaming<u64, Flaw>) -> Result<Streaming<u64, Flaw>, Flaw> {
        Ok(Streaming::new(numbers.map(|number| match number? {
            0 => panic!("zero"),
            even if even % 2 == 0 => Ok(even / 2),
            odd => Err(Flaw::Odd(odd)),
        })))
    }

    async fn sum(&self, before: u64, numbers: Streaming<u64>, after: u64) -> Result<u64> {
        sleep(Duration::from_millis(before)).await;
        let sum = numbers.try_fold(0, async |sum, number| Ok(sum + number)).await;
        sleep(Duration::from_millis(after)).await;
        sum
    }

    async fn first(&self, label: &str, mut numbers: Streaming<u64>) -> Result<Streaming<String>> {
        let first = numbers.next().await.transpose()?;
        Ok(Streaming::new(stream::iter([Ok(format!("{label} {first:?}"))])))
    }

    async fn context(&self) -> Result<Streaming<(String, bool)>> {
        Ok(Streaming::new(stream::once(async {
            let context = CallContext::current();
            let metadata = context.all_metadata().map(|(key, value)| format!("{key}={value} "));
            Ok((metadata.collect(), context.deadline().is_some()))
        })))
    }

    async fn blocks(&self, sizes: Vec<usize>) -> Result<Streaming<Vec<u8>>> {
        Ok(Streaming::new(stream::iter(sizes).map(|size| Ok(vec![size as u8; size]))))
    }

    async fn namesake(&self, value: own::Streaming<u8>) -> Result<u8> {
        Ok(value.0)
    }
}

struct Stamp;

#[async_trait]
impl Interceptor for Stamp {
    async fn intercept(&self, call: &Call, next: Next<'_>) -> Outcome {
        CallContext::current()
            .with_metadata(format!("{:?}", call.side()), "yes")
            .scope(next.run())
            .await
    }
}

fn app() -> App {
    App::new().add::<Counter>()
}

fn intercepted() -> App {
    app().intercept(Side::Calling, Stamp).intercept(Side::Serving, Stamp)
}

async fn numbers(test: Test) -> Result<Ref<dyn Numbers>> {
    test.start()?.get().await
}

fn kind<T: std::fmt::Debug>(result: Result<T>) -> RemoteErrorKind {
    result.unwrap_err().remote().unwrap().kind()
}

/// An endless stream, how many items it has given, and what ends when it is dropped.
fn endless<E: 'static>() -> (Streaming<u64, E>, Arc<AtomicU64>, oneshot::Receiver<()>) {
    let (given, (alive, dropped)) = (Arc::new(AtomicU64::new(0)), oneshot::channel());
    let own = Arc::clone(&given);
    let items = stream::repeat_with(move || {
        let _ = &alive;
        Ok(2 * own.fetch_add(1, SeqCst) + 2)
    });
    (Streaming::new(items), given, dropped)
}

#[weavelet::test(app)]
async fn items_keep_their_order_and_errors_their_type(test: Test) -> Result<()> {
    let numbers = numbers(test).await?;
    let all: Vec<u64> = numbers.below(200_000).await?.try_collect().await?;
    assert!(all.into_iter().eq(0..200_000));
    assert_eq!(numbers.below(0).await.unwrap_err().to_string(), "there are none");
    assert_eq!(numbers.sum(0, Streaming::default(), 0).await?, 0);
    assert_eq!(numbers.namesake(own::Streaming(7)).await?, 7);

    let given = stream::iter([Ok(4), Ok(3), Err(Flaw::Odd(9)), Ok(2), Ok(0), Ok(8)]);
    let mut halves: Vec<_> = numbers.halve(Streaming::new(given)).await.unwrap().collect().await;
    let last = halves.pop();
    assert_eq!(halves, [Ok(2), Err(Flaw::Odd(3)), Err(Flaw::Odd(9)), Ok(1)]);
    assert!(matches!(last, Some(Err(Flaw::Remote(e))) if e.kind() == RemoteErrorKind::Panicked));
    Ok(())
}

#[weavelet::test(app)]
async fn both_directions_flow_at_once_and_beyond_the_deadline(test: Test) -> Result<()> {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let given = Streaming::new(stream::poll_fn(move |cx| receiver.poll_recv(cx)));
    let mut halves = numbers(test).await?.halve(given).await.unwrap();
    for number in 1..=3 {
        sender.send(Ok(2 * number)).unwrap();
        assert_eq!(halves.next().await, Some(Ok(number)));
        sleep(Duration::from_millis(600)).await;
    }
    drop(sender);
    assert_eq!((halves.next().await, halves.next().await), (None, None));
    Ok(())
}

#[weavelet::test(intercepted)]
async fn the_deadline_stands_still_while_a_method_reads_its_stream(test: Test) -> Result<()> {
    let numbers = numbers(test).await?;
    let slow = of(1..=3).then(async |number| {
        sleep(Duration::from_millis(600)).await;
        number
    });
    let (slow, late_to_read, late_to_answer) = tokio::join!(
        numbers.sum(0, Streaming::new(slow), 0),
        numbers.sum(600_000, of(1..=3), 0),
        numbers.sum(0, of(1..=3), 600_000)
    );
    assert_eq!(slow?, 6);
    assert_eq!([kind(late_to_read), kind(late_to_answer)], [RemoteErrorKind::DeadlineExceeded; 2]);
    Ok(())
}

#[weavelet::test(app)]
async fn a_slow_reader_slows_the_writer_and_dropping_its_end_drops_the_source(
    test: Test,
) -> Result<()> {
    let (runner, numbers) = (test.runner(), numbers(test).await?);
    let (source, given, dropped) = endless();
    let mut halves = numbers.halve(source).await.unwrap();
    assert_eq!(halves.next().await, Some(Ok(1)));
    let mut last = 0;
    while std::mem::replace(&mut last, given.load(SeqCst)) != last {
        assert_eq!(numbers.sum(300, of(1..=3), 0).await?, 6);
    }
    // Two windows of 1 MiB, in which an item takes at least two bytes.
    assert!(last <= if runner == Runner::Local { 1 } else { 1_200_000 }, "{last}");
    drop(halves);
    dropped.await.unwrap_err();

    let (source, _, dropped) = endless();
    let first: Vec<String> = numbers.first("got", source).await?.try_collect().await?;
    assert_eq!(first, ["got Some(2)"]);
    dropped.await.unwrap_err();

    let (source, given, dropped) = endless();
    tokio::time::timeout(Duration::from_millis(50), numbers.sum(600_000, source, 0))
        .await
        .unwrap_err();
    dropped.await.unwrap_err();
    assert_eq!(given.load(SeqCst), 0);
    Ok(())
}

#[weavelet::test(intercepted)]
async fn a_stream_runs_with_its_calls_metadata_and_with_no_deadline(test: Test) -> Result<()> {
    let numbers = numbers(test).await?;
    let mut seen =
        CallContext::current().with_metadata("user", "ann").scope(numbers.context()).await?;
    assert_eq!(
        seen.next().await.unwrap()?,
        ("Calling=yes Serving=yes user=ann ".to_owned(), false)
    );
    Ok(())
}

#[weavelet::test(app, rpc)]
async fn an_item_must_fit_in_a_message_and_those_before_it_arrive(test: Test) -> Result<()> {
    let sizes = [0, 1, 32 << 10, 128 << 10, (1 << 20) + 1, 3];
    let mut blocks = numbers(test).await?.blocks([&sizes[..], &[65 << 20, 1]].concat()).await?;
    for size in sizes {
        assert!(blocks.next().await.unwrap()? == vec![size as u8; size]);
    }
    assert_eq!(kind(blocks.next().await.unwrap()), RemoteErrorKind::TooLarge);
    assert!(blocks.next().await.is_none());
    Ok(())
}

#[weavelet::test(app)]
async fn a_lone_replica_and_a_fake_are_each_a_list_of_one(test: Test) -> Result<()> {
    let faked = test.fake_named::<dyn Numbers>("fake", Arc::new(Counter)).start()?;
    let by_hand = Ref::from(Arc::new(Counter) as Arc<dyn Numbers>);
    for numbers in [faked.get().await?, faked.get_named("fake").await?, by_hand] {
        let replicas = Ref::replicas(&numbers);
        assert_eq!((replicas.len(), replicas[0].sum(0, of(1..=3), 0).await?), (1, 6));
    }
    Ok(())
}

/// With `CARELESS`, it skips the errors in a stream.
struct Totals<const CARELESS: bool>(Ref<dyn Numbers>);

#[async_trait]
impl<const CARELESS: bool> Workload for Totals<CARELESS> {
    type Op = u64;

    fn generate(random: &mut Random) -> u64 {
        random.range(2..5)
    }

    async fn start(world: &World) -> Result<Self> {
        let numbers = world.get().await?;
        assert_eq!(Ref::replicas(&numbers).len(), 2);
        Ok(Self(numbers))
    }

    async fn apply(&self, count: u64) -> Result<()> {
        if let Ok(sum) = self.0.sum(0, of(1..=count), 0).await {
            assert_eq!(sum, (1..=count).sum::<u64>());
        }
        let Some(replica) = Ref::replicas(&self.0).pop() else { return Ok(()) };
        let Ok(blocks) = replica.blocks(vec![40_000; count as usize]).await else { return Ok(()) };
        let blocks: Vec<_> = blocks.collect().await;
        let is_cut = !CARELESS && blocks.last().is_some_and(Result::is_err);
        let is_whole = blocks.iter().flatten().count() as u64 == count;
        if is_cut || is_whole { Ok(()) } else { Err(Error::msg("blocks are missing")) }
    }

    async fn check(&self) -> Result<()> {
        self.0.below(3).await.map(drop)
    }
}

#[test]
fn the_simulation_cuts_streams_and_none_that_is_cut_looks_complete() {
    let simulation = || Simulation::new(app).seeds(0..60);
    let failure = simulation().run::<Totals<true>>().unwrap_err();
    harness::assert_has(&failure.to_string(), &["blocks are missing", "before the stream's end"]);
    simulation().run::<Totals<false>>().unwrap();
}
