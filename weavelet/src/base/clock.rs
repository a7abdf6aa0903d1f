//! A clock that is cheap enough to read twice in every local call.

use std::sync::LazyLock;
use std::time::Duration;

static CLOCK: LazyLock<quanta::Clock> = LazyLock::new(quanta::Clock::new);

/// A reading of the CPU's counter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tick(u64);

impl Tick {
    #[inline]
    pub(crate) fn now() -> Self {
        Self(CLOCK.raw())
    }

    #[inline]
    pub(crate) fn elapsed_nanos(self) -> u64 {
        let clock = &*CLOCK;
        clock.delta_as_nanos(self.0, clock.raw())
    }

    /// A number that grows with time, in units of the CPU's own.
    #[inline]
    pub(crate) fn raw(self) -> u64 {
        self.0
    }

    /// The same number, `time` later.
    pub(crate) fn raw_after(self, time: Duration) -> u64 {
        const SAMPLE: u64 = 1 << 30;
        let per_nano = SAMPLE as f64 / CLOCK.delta_as_nanos(0, SAMPLE).max(1) as f64;
        self.0.saturating_add((time.as_nanos() as f64 * per_nano) as u64)
    }

    pub(crate) fn elapsed(self) -> Duration {
        Duration::from_nanos(self.elapsed_nanos())
    }
}
