//! Whether calls come too fast, by the generic cell rate algorithm.

use std::time::{Duration, Instant};

/// Lets in `calls` in each `period` on average, and as many in one burst.
#[derive(Debug)]
pub(crate) struct Rate {
    calls: u32,
    period: Duration,
    /// When the calls let in so far would all have come, had they kept to the average.
    caught_up_at: Option<Instant>,
}

impl Rate {
    pub(crate) fn new(calls: u32, period: Duration) -> Self {
        Self { calls, period: period.min(Duration::from_secs(u32::MAX.into())), caught_up_at: None }
    }

    /// Fails with the cause to give the caller.
    pub(crate) fn admit(&mut self, now: Instant) -> Result<(), String> {
        let Self { calls, period, caught_up_at } = *self;
        let before = caught_up_at.map_or(now, |instant| instant.max(now));
        let after = period.checked_div(calls).map(|interval| before + interval);
        let after = after.filter(|&after| after <= now + period);
        self.caught_up_at = Some(
            after.ok_or_else(|| format!("the limit of {calls} calls in {period:?} is reached"))?,
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_let_in_and_then_the_average() {
        let mut rate = Rate::new(4, Duration::from_secs(1));
        let start = Instant::now();
        let admitted = |millis| {
            (0..10).filter(|_| rate.admit(start + Duration::from_millis(millis)).is_ok()).count()
        };
        assert_eq!([0, 100, 500, 60_000].map(admitted), [4, 0, 2, 4]);
    }
}
