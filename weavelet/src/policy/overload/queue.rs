//! How many of the calls under way a new call may have to wait for.
//!
//! A call that later ones have overtaken, such as a long poll, is not in their way. So calls are
//! counted in two generations, and the older is forgotten when one of the younger is answered.

use std::time::Instant;

use super::Allowance;

/// The older generation comes first.
#[derive(Default)]
pub(super) struct Queue([Generation; 2]);

#[derive(Clone, Copy, Default)]
struct Generation {
    since: Option<Instant>,
    calls: usize,
}

impl Queue {
    /// For a call that has just come.
    pub(super) fn len(&mut self, allowance: Allowance, now: Instant) -> usize {
        // If no call is let in, none can overtake.
        if self.0[1].since.is_none_or(|since| now - since > allowance.total) {
            self.age(now);
        }
        self.0[0].calls + self.0[1].calls
    }

    pub(super) fn enter(&mut self, allowance: Allowance) {
        if let Some(own) = self.generation(allowance) {
            self.0[own].calls += 1;
        }
    }

    pub(super) fn leave(&mut self, allowance: Allowance, answered: Option<Instant>) {
        let Some(own) = self.generation(allowance) else { return };
        self.0[own].calls = self.0[own].calls.saturating_sub(1);
        if let Some(now) = answered.filter(|_| own == 1) {
            self.age(now);
        }
    }

    /// `None` if it is forgotten.
    fn generation(&self, allowance: Allowance) -> Option<usize> {
        let sent = allowance.deadline.checked_sub(allowance.total);
        self.0.iter().rposition(|generation| generation.since < sent)
    }

    fn age(&mut self, now: Instant) {
        self.0 = [self.0[1], Generation { since: Some(now), calls: 0 }];
    }
}
