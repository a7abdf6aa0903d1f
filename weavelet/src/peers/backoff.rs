//! Pauses between attempts to connect.

use std::time::Duration;

/// From 25 ms up to half a second, so that a peer that returns is in use within one.
pub(super) fn pause(failures: u32) -> Duration {
    let longest = (25 << failures.min(5)).min(500);
    // Callers that lost a peer together must not all come back together.
    Duration::from_millis(fastrand::u64(longest / 2..=longest))
}

#[cfg(test)]
mod tests {
    #[test]
    fn pauses_grow_vary_and_stay_within_half_a_second() {
        let range = |failures| {
            let pauses = (0..500).map(|_| super::pause(failures).as_millis());
            pauses.fold((u128::MAX, 0), |(low, high), pause| (low.min(pause), high.max(pause)))
        };
        fastrand::seed(1);
        assert_eq!(range(0), (12, 25));
        let (low, high) = range(u32::MAX);
        assert!((250..300).contains(&low) && (450..=500).contains(&high), "{low} to {high}");
    }
}
