//! Whether calls go on to something that keeps failing.

use std::time::{Duration, Instant};

/// Opens after some failures in a row, and then lets one call through after each pause.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Circuit {
    threshold: u32,
    pause: Duration,
    failures: u32,
    open_since: Option<Instant>,
}

impl Circuit {
    pub(crate) fn new(threshold: u32, pause: Duration) -> Self {
        Self { threshold, pause, failures: 0, open_since: None }
    }

    pub(crate) fn admit(&mut self, now: Instant) -> bool {
        match &mut self.open_since {
            Some(since) if now - *since < self.pause => return false,
            Some(since) => *since = now,
            None => {}
        }
        true
    }

    pub(crate) fn record(&mut self, failed: bool, now: Instant) {
        self.failures = if failed { self.failures.saturating_add(1) } else { 0 };
        self.open_since = (failed && self.failures >= self.threshold).then_some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_probes_once_and_closes() {
        let mut circuit = Circuit::new(2, Duration::from_secs(1));
        let start = Instant::now();
        let later = start + Duration::from_secs(1);
        circuit.record(true, start);
        assert!(circuit.admit(start));
        circuit.record(true, start);
        assert!(!circuit.admit(start));
        assert!(circuit.admit(later) && !circuit.admit(later));
        circuit.record(false, later);
        assert!(circuit.admit(later));
    }
}
