//! The client's loop, which is the same for every peer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt};
use shop::catalog::Product;
use tokio::sync::Semaphore;

use super::Job;
use crate::results::quantile;

/// In an open loop, more calls than this wait their turn. volo opens a connection for each, and after
/// one stall it would otherwise run out of descriptors.
const MOST_UNDER_WAY: usize = 512;

pub(super) fn bytes(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index * 7) as u8).collect()
}

pub(super) fn products(count: usize) -> Vec<Product> {
    let product = |n: usize| Product {
        id: format!("product-{n}"),
        name: format!("Product number {n}"),
        category: "kitchen".to_owned(),
        cents: 1999 * n as u64,
        description: "A sentence about it, of about the length that a catalogue would have."
            .to_owned(),
    };
    (0..count).map(product).collect()
}

/// A figure such as `VmRSS`, of the server and of this client.
pub(super) fn mebibytes(job: Job, name: &str) -> [f64; 2] {
    [job.server_pid, std::process::id()].map(|pid| harness::kibibytes_of(pid, name) as f64 / 1024.0)
}

/// Has each caller send `message` again and again, checks each answer, and prints the figures.
pub(super) async fn drive<M, Echoed>(
    job: Job,
    message: M,
    echo: impl Fn(M) -> Echoed + Clone + Send + 'static,
) -> Result<()>
where
    M: Clone + PartialEq + Send + 'static,
    Echoed: Future<Output = Result<M>> + Send,
{
    let run = async |until: Instant| {
        let caller = |_| {
            let (message, echo) = (message.clone(), echo.clone());
            tokio::spawn(async move {
                let (mut micros, mut start) = (Vec::new(), Instant::now());
                while start < until || micros.is_empty() {
                    let echoing = echo(message.clone());
                    ensure!(echoing.await? == message, "the answer is wrong");
                    let before = std::mem::replace(&mut start, Instant::now());
                    micros.push((start - before).as_secs_f64() * 1e6);
                }
                Ok(micros)
            })
        };
        try_join_all((0..job.callers).map(caller)).await?.into_iter().collect::<Result<Vec<_>>>()
    };
    run(Instant::now() + job.window / 4).await?;

    let cpu = || harness::cpu_of(job.server_pid) + harness::cpu_of(std::process::id());
    let (cpu_before, start) = (cpu(), Instant::now());
    let micros = run(start + job.window).await?;
    let (elapsed, cpu, micros) = (start.elapsed(), cpu() - cpu_before, micros.concat());
    let calls = micros.len() as f64;
    let mut figures = vec![
        ("per_second", calls / elapsed.as_secs_f64()),
        ("cpu_us", cpu.as_secs_f64() * 1e6 / calls),
        ("p50_us", quantile(&micros, 0.5)),
        ("p99_us", quantile(&micros, 0.99)),
    ];
    if job.has_open_loop {
        let offered = job.offered.unwrap_or(figures[0].1 / 2.0);
        let micros = open_loop(offered, job.window, message, echo).await?;
        figures.extend([("offered", offered), ("offered_p99_us", quantile(&micros, 0.99))]);
    }
    println!("{}", serde_json::to_string(&figures)?);
    Ok(())
}

/// Reads an endless stream in a task, checks each item, and prints the figures.
pub(super) async fn read<M: PartialEq + Send + Sync + 'static>(
    job: Job,
    item: M,
    mut items: impl Stream<Item = Result<M>> + Send + Unpin + 'static,
) -> Result<()> {
    const BETWEEN_CLOCKS: u32 = 64;
    let reading = async move {
        let cpu = || harness::cpu_of(job.server_pid) + harness::cpu_of(std::process::id());
        let mut figures = Vec::new();
        // The first round warms up.
        for window in [job.window / 4, job.window] {
            let (cpu_before, start, mut count) = (cpu(), Instant::now(), 0.0);
            while start.elapsed() < window {
                for _ in 0..BETWEEN_CLOCKS {
                    ensure!(
                        items.next().await.transpose()?.as_ref() == Some(&item),
                        "the item is wrong"
                    );
                }
                count += f64::from(BETWEEN_CLOCKS);
            }
            figures = vec![
                ("per_second", count / start.elapsed().as_secs_f64()),
                ("cpu_us", (cpu() - cpu_before).as_secs_f64() * 1e6 / count),
            ];
        }
        Ok(figures)
    };
    println!("{}", serde_json::to_string(&tokio::spawn(reading).await??)?);
    Ok(())
}

/// Starts calls each millisecond. Their times count from when they were due.
async fn open_loop<M, Echoed>(
    per_second: f64,
    window: Duration,
    message: M,
    echo: impl Fn(M) -> Echoed + Clone + Send + 'static,
) -> Result<Vec<f64>>
where
    M: Clone + PartialEq + Send + 'static,
    Echoed: Future<Output = Result<M>> + Send,
{
    let turns = Arc::new(Semaphore::new(MOST_UNDER_WAY));
    let generate = async move {
        let (mut ticks, mut calls) = (tokio::time::interval(Duration::from_millis(1)), Vec::new());
        for tick in 1..=window.as_millis() {
            let due = ticks.tick().await;
            while (calls.len() as f64) < per_second * tick as f64 / 1e3 {
                let (message, echo, turns) = (message.clone(), echo.clone(), Arc::clone(&turns));
                calls.push(tokio::spawn(async move {
                    let _turn = turns.acquire().await?;
                    let echoing = echo(message.clone());
                    ensure!(echoing.await? == message, "the answer is wrong");
                    Ok(due.elapsed().as_secs_f64() * 1e6)
                }));
            }
        }
        // One by one: `try_join_all` would spin on so many, and hold up the last of them.
        let mut micros = Vec::with_capacity(calls.len());
        for call in calls {
            micros.push(call.await??);
        }
        Ok(micros)
    };
    tokio::spawn(generate).await?
}
