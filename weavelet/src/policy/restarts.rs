//! Tells a crash loop from a crash. Times are in seconds since 1970.

use serde::{Deserialize, Serialize};

/// It takes this many crashes in a row.
const CRASHES: usize = 3;
/// A process that has lasted for longer ends the row.
const LONGEST_LIFE: u64 = 600;
const LEAST_PROOF: u64 = 5;

/// What one replica remembers of its earlier processes.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Restarts {
    /// The release that this is about.
    release: String,
    pub(crate) count: u32,
    /// When the last few of the row began, the present process last. Empty after a stop that was asked for.
    starts: Vec<u64>,
}

impl Restarts {
    pub(crate) fn start(&mut self, release: &str, now: u64) {
        if self.release != release {
            *self = Self { release: release.to_owned(), ..Self::default() };
        }
        self.count = self.count.saturating_add((!self.starts.is_empty()).into());
        self.starts.push(now);
        self.starts.drain(..self.starts.len().saturating_sub(CRASHES + 1));
    }

    pub(crate) fn stop(&mut self) {
        self.starts.clear();
    }

    /// The loop is over once the process has lasted twice as long as any in it.
    pub(crate) fn is_looping(&self, now: u64) -> bool {
        let lives = self.starts.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
        let uptime = now.saturating_sub(self.starts.last().copied().unwrap_or(0));
        lives.len() == CRASHES
            && lives.max().is_some_and(|longest| {
                longest <= LONGEST_LIFE && uptime < (2 * longest).max(LEAST_PROOF)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(starts: &[u64]) -> Restarts {
        let mut restarts = Restarts::default();
        starts.iter().for_each(|&now| restarts.start("v1", now));
        restarts
    }

    #[test]
    fn a_loop_shows_at_every_moment_whatever_its_period_and_ends_by_itself() {
        for period in [1, 10, 60, 600] {
            let restarts = after(&[0, period, 2 * period, 3 * period]);
            assert!((3 * period..=4 * period).all(|now| restarts.is_looping(now)));
            assert!(!restarts.is_looping(5 * period + LEAST_PROOF));
            assert_eq!(restarts.count, 3);
        }
    }

    #[test]
    fn rare_crashes_planned_stops_and_an_earlier_release_are_no_loop() {
        assert!(!after(&[0, 10, 20]).is_looping(20));
        assert!(!after(&[0, 86_400, 86_410, 86_420]).is_looping(86_420));
        let mut restarts = after(&[0, 10, 20, 30]);
        restarts.stop();
        restarts.start("v1", 40);
        assert_eq!((restarts.count, restarts.is_looping(40)), (3, false));
        restarts.start("v2", 50);
        assert_eq!(restarts.count, 0);
    }
}
