//! Pauses between attempts to connect.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Endless pauses that grow from 25 ms to half a second, so that a peer that returns is in use
/// within one. They vary, since callers that lost a peer together must not all return together.
pub(super) fn pauses() -> impl Iterator<Item = Duration> + Send {
    // The jitter adds up to as much again.
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_micros(12_500))
        .with_max_delay(Duration::from_millis(250))
        .with_jitter()
        .without_max_times()
        .build()
}

#[cfg(test)]
mod tests {
    #[test]
    fn pauses_grow_vary_and_stay_within_half_a_second() {
        let pauses: Vec<u128> = super::pauses().take(1000).map(|pause| pause.as_millis()).collect();
        assert!((12..=25).contains(&pauses[0]), "{}", pauses[0]);
        let low = pauses[5..].iter().min().unwrap();
        let high = pauses.iter().max().unwrap();
        assert!((250..300).contains(low) && (450..=500).contains(high), "{low} to {high}");
    }
}
