//! CPU profiles, by `SIGPROF`.

use std::time::Duration;

use weavelet_wire::operator::control::Stack;

const HERTZ: u32 = 199;
const LONGEST: Duration = Duration::from_secs(600);

pub(super) async fn take(millis: u64) -> Result<Vec<Stack>, String> {
    // A signal that lands in the unwinder, or under libc's locks, could deadlock in it.
    let builder = pprof::ProfilerGuardBuilder::default()
        .frequency(HERTZ as i32)
        .blocklist(&["libc", "libgcc", "pthread", "vdso"]);
    // Starting reads the binary's symbols, which can take seconds.
    let started = tokio::task::spawn_blocking(|| builder.build()).await;
    let profiler = started.map_err(|error| error.to_string())?.map_err(|error| {
        format!("cannot start the profiler; is another profile under way? ({error})")
    })?;
    tokio::time::sleep(Duration::from_millis(millis).min(LONGEST)).await;

    let report = tokio::task::spawn_blocking(move || profiler.report().build()).await;
    let report = report.map_err(|error| error.to_string())?.map_err(|error| error.to_string())?;
    let stacks = report.data.into_iter().map(|(stack, samples)| Stack {
        frames: stack.frames.iter().flatten().rev().map(pprof::Symbol::name).collect(),
        weight: samples.unsigned_abs() as u64 * 1_000_000_000 / u64::from(HERTZ),
    });
    Ok(stacks.collect())
}
