//! Ours: an ordinary app under `weaver exec`, with its metrics and deadlines.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use shop::catalog::Product;
use weavelet::{App, Local, Ref, Result, Shutdown, Streaming, async_trait};

use super::drive::{self, drive};
use super::{Job, Payload};

#[weavelet::interface]
trait Echo {
    async fn number(&self, value: u64) -> Result<u64>;
    async fn bytes(&self, value: Bytes) -> Result<Bytes>;
    async fn vec(&self, value: Vec<u8>) -> Result<Vec<u8>>;
    async fn products(&self, value: Vec<Product>) -> Result<Vec<Product>>;
    async fn repeat(&self, item: Bytes) -> Result<Streaming<Bytes>>;
}

#[derive(Default)]
struct Server;

#[weavelet::component(Echo)]
impl Server {}

#[async_trait]
impl Echo for Server {
    async fn number(&self, value: u64) -> Result<u64> {
        Ok(value)
    }

    async fn bytes(&self, value: Bytes) -> Result<Bytes> {
        Ok(value)
    }

    async fn vec(&self, value: Vec<u8>) -> Result<Vec<u8>> {
        Ok(value)
    }

    async fn products(&self, value: Vec<Product>) -> Result<Vec<Product>> {
        Ok(value)
    }

    async fn repeat(&self, item: Bytes) -> Result<Streaming<Bytes>> {
        Ok(Streaming::new(stream::repeat(item).map(Ok)))
    }
}

/// The least that a local call with a latency metric could do: wrap the method, and read the CPU's
/// counter before and after it.
struct Timed(Arc<dyn Echo>, quanta::Clock);

#[async_trait]
impl Echo for Timed {
    async fn number(&self, value: u64) -> Result<u64> {
        let began = self.1.raw();
        let result = self.0.number(value).await;
        black_box(self.1.raw().wrapping_sub(began));
        result
    }

    async fn bytes(&self, value: Bytes) -> Result<Bytes> {
        self.0.bytes(value).await
    }

    async fn vec(&self, value: Vec<u8>) -> Result<Vec<u8>> {
        self.0.vec(value).await
    }

    async fn products(&self, value: Vec<Product>) -> Result<Vec<Product>> {
        self.0.products(value).await
    }

    async fn repeat(&self, item: Bytes) -> Result<Streaming<Bytes>> {
        self.0.repeat(item).await
    }
}

struct Client(Ref<dyn Echo>, Local<Option<Job>>);

#[weavelet::component(Main)]
impl Client {
    async fn start(echo: Ref<dyn Echo>, job: Local<Option<Job>>) -> Result<Self> {
        Ok(Self(echo, job))
    }

    async fn run(&self, _: Shutdown) -> anyhow::Result<()> {
        let Some(job) = *self.1 else { anyhow::bail!("the client has no job") };
        if job.callers == 0 {
            let bare: Arc<dyn Echo> = Arc::new(Server);
            let timed = Timed(Arc::clone(&bare), quanta::Clock::new());
            let [ours, bare, timed] = nanos([&*self.0, &*bare, &timed], job.window).await?;
            let figures = [("local/weaver", ours), ("local/dyn", bare), ("local/timed", timed)];
            println!("{}", serde_json::to_string(&figures)?);
            return Ok(());
        }
        let echo: &'static Ref<dyn Echo> = Box::leak(Box::new(self.0.clone()));
        match job.payload {
            Payload::Bytes(len) => {
                drive(
                    job,
                    drive::bytes(len).into(),
                    move |m| async move { Ok(echo.bytes(m).await?) },
                )
                .await
            }
            Payload::Stream(len) => {
                let item = Bytes::from(drive::bytes(len));
                drive::read(job, item.clone(), echo.repeat(item).await?.err_into()).await
            }
            Payload::Export => {
                let item = Bytes::from(drive::bytes(64 << 10));
                let before = drive::mebibytes(job, "VmRSS");
                // A short window is that of a quick run, which may be unoptimised.
                let count =
                    if job.window < Duration::from_secs(1) { 100 } else { (10 << 30) / item.len() };
                let mut items = echo.repeat(item.clone()).await?;
                for _ in 0..count {
                    let next = items.next().await.transpose()?;
                    anyhow::ensure!(next.as_ref() == Some(&item), "the item is wrong");
                }
                let peak = drive::mebibytes(job, "VmHWM");
                let figures = [
                    ("writer_growth_mib", peak[0] - before[0]),
                    ("reader_growth_mib", peak[1] - before[1]),
                ];
                println!("{}", serde_json::to_string(&figures)?);
                Ok(())
            }
            Payload::Vec(len) => {
                drive(job, drive::bytes(len), move |m| async move { Ok(echo.vec(m).await?) }).await
            }
            Payload::Products(count) => {
                drive(
                    job,
                    drive::products(count),
                    move |m| async move { Ok(echo.products(m).await?) },
                )
                .await
            }
        }
    }
}

/// The time of one call to each. They take turns, so that all meet the same noise.
async fn nanos(echoes: [&dyn Echo; 3], window: Duration) -> anyhow::Result<[f64; 3]> {
    const TURN: u64 = 10_000;
    let (began, mut spent, mut calls) = (Instant::now(), [Duration::ZERO; 3], 0);
    while began.elapsed() < window {
        for (echo, spent) in echoes.into_iter().zip(&mut spent) {
            let start = Instant::now();
            for value in calls..calls + TURN {
                anyhow::ensure!(
                    black_box(echo).number(value).await? == value,
                    "the answer is wrong"
                );
            }
            *spent += start.elapsed();
        }
        calls += TURN;
    }
    Ok(spent.map(|spent| spent.as_nanos() as f64 / calls as f64))
}

pub(super) fn app(job: Option<Job>) -> App {
    App::new().add::<Client>().add::<Server>().supply(job)
}
