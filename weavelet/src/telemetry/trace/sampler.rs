//! Which work is traced.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::base::clock::Tick;

struct Sampler {
    follows_parent: bool,
    /// The share of traces to sample; `None` is one a second.
    ratio: Option<f64>,
    born: Tick,
    next_second: AtomicU64,
}

static SAMPLER: LazyLock<Sampler> = LazyLock::new(|| {
    let name = std::env::var("OTEL_TRACES_SAMPLER").unwrap_or_default();
    let given = || std::env::var("OTEL_TRACES_SAMPLER_ARG").ok()?.trim().parse().ok();
    let ratio = match name.trim_start_matches("parentbased_") {
        "always_on" => Some(1.0),
        "always_off" => Some(0.0),
        "traceidratio" => given().or(Some(1.0)),
        "" => None,
        _ => {
            tracing::warn!(
                "OTEL_TRACES_SAMPLER is {name:?}, which is not known; sampling one request a second"
            );
            None
        }
    };
    let follows_parent = ratio.is_none() || name.starts_with("parentbased_");
    Sampler { follows_parent, ratio, born: Tick::now(), next_second: AtomicU64::new(0) }
});

pub(super) fn decide(parent: Option<bool>, trace_id: [u8; 16]) -> bool {
    let sampler = &*SAMPLER;
    match (parent.filter(|_| sampler.follows_parent), sampler.ratio) {
        (Some(sampled), _) => sampled,
        // W3C makes the last seven bytes the random ones.
        (_, Some(ratio)) => {
            ((u128::from_be_bytes(trace_id) as u64 & ((1 << 52) - 1)) as f64)
                < ratio * (1u64 << 52) as f64
        }
        (_, None) => {
            let second = sampler.born.elapsed().as_secs();
            sampler.next_second.load(Relaxed) <= second
                && sampler.next_second.fetch_max(second + 1, Relaxed) <= second
        }
    }
}

/// The [`Tick`] from which work outside any request may begin a trace. Every local call in such work
/// looks at it, so it is no more than a number.
static NEXT_ROOT: AtomicU64 = AtomicU64::new(u64::MAX);

/// A test and a simulation never call this, so that their calls have only the traces that they give.
pub(crate) fn begin_sampling_roots() {
    if SAMPLER.ratio != Some(0.0) {
        NEXT_ROOT.store(0, Relaxed);
    }
}

#[inline(always)]
pub(super) fn is_root_due(now: Tick) -> bool {
    now.raw() >= NEXT_ROOT.load(Relaxed)
}

#[cold]
pub(super) fn decide_root(trace_id: [u8; 16]) -> bool {
    if SAMPLER.ratio.is_some() {
        return decide(None, trace_id);
    }
    let now = Tick::now();
    NEXT_ROOT.fetch_max(now.raw_after(Duration::from_secs(1)), Relaxed) <= now.raw()
}

/// Tasks and schedules run seldom, so by default each is traced.
pub(super) fn decide_job(trace_id: [u8; 16]) -> bool {
    SAMPLER.ratio.is_none() || decide(None, trace_id)
}
