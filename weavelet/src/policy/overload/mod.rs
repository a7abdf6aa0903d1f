//! Whether a method has more calls than it can answer in time.
//!
//! Nothing here makes a call wait. The queue is wherever the method's bottleneck is, such as the cores or
//! a pool of connections, and is known only by how long calls take. No call is refused until a queue has
//! in fact made calls late:
//!
//! 1. Answers have been slow, with ever more calls ahead of them.
//! 2. Then many calls in a row have missed their deadlines, and no later call has overtaken them.
//!
//! From then on, only as many calls are let in at once as can be answered well within their deadlines.
//! By Little's law, the calls that were under way and the time of an answer give the rate for that. The
//! limit goes on rising for as long as answers are quick, and is dropped once no call meets it.

#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

/// So many slow answers in a row can show that a queue is growing.
const LEAST_RISE: u32 = 3;
/// So many calls in a row must then be late.
const LEAST_LATE: u32 = 10;

/// How long a call may take.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) deadline: Instant,
    /// From when its caller sent it.
    pub(crate) total: Duration,
}

/// A call that has been let in.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    allowance: Allowance,
    /// Calls are numbered as they come.
    number: u64,
    /// How many calls were under way once it had come.
    crowd: u32,
}

/// A beginning or an end of shedding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shift {
    Began,
    Ended { refused: u64 },
}

/// The load on one method.
#[derive(Default)]
pub(crate) struct Overload {
    under_way: u32,
    last_number: u64,
    /// The highest number among the calls that were answered in time.
    last_answered: u64,
    rise: Option<Rise>,
    /// The answers a second of a queue that has been seen to grow, until an answer is quick again.
    capacity: Option<f64>,
    /// How many calls in a row have been late.
    late: u32,
    shedding: Option<Shedding>,
    shift: Option<Shift>,
}

/// Slow answers in a row, and the crowd of the first.
#[derive(Clone, Copy)]
struct Rise {
    answers: u32,
    crowd: u32,
}

struct Shedding {
    /// Calls up to this number came before, and have stood in the long queue.
    after: u64,
    /// Answers a second.
    rate: f64,
    /// The shortest time of a call since.
    shortest: Option<Duration>,
    /// It ends if no call is refused for `calm`.
    last_refusal: Instant,
    calm: Duration,
    refused: u64,
}

impl Overload {
    /// If it lets the call in, [`end`](Self::end) must follow.
    pub(crate) fn admit(&mut self, allowance: Allowance, now: Instant) -> Option<Entry> {
        self.end_shedding_if(|shedding| now - shedding.last_refusal > shedding.calm);
        if let Some(shedding) = &mut self.shedding
            && f64::from(self.under_way) >= shedding.limit(allowance)
        {
            shedding.last_refusal = now;
            shedding.refused += 1;
            return None;
        }
        self.under_way += 1;
        self.last_number += 1;
        Some(Entry { allowance, number: self.last_number, crowd: self.under_way })
    }

    /// Ends a call, which has been answered, or else cancelled or cut off.
    pub(crate) fn end(&mut self, entry: Entry, is_answered: bool, now: Instant) {
        self.under_way -= 1;
        let Allowance { deadline, total } = entry.allowance;
        let left = deadline.saturating_duration_since(now);
        if is_answered && !left.is_zero() {
            self.note_answer(entry, total.saturating_sub(left));
        } else if left <= total / 10 {
            // The caller's clock may end a call a little before this one would.
            self.note_late(entry, now);
        }
    }

    /// What has changed since this was last asked.
    pub(crate) fn take_shift(&mut self) -> Option<Shift> {
        self.shift.take()
    }

    fn note_answer(&mut self, entry: Entry, took: Duration) {
        self.last_answered = self.last_answered.max(entry.number);
        self.late = 0;
        if let Some(shedding) = &mut self.shedding {
            return shedding.adjust(entry, took);
        }
        if took < entry.allowance.total / 4 {
            (self.rise, self.capacity) = (None, None);
            return;
        }
        let rise = self.rise.get_or_insert(Rise { answers: 0, crowd: entry.crowd });
        rise.answers = rise.answers.saturating_add(1);
        let has_grown = entry.crowd > rise.crowd + rise.crowd / 4;
        if rise.answers >= LEAST_RISE && has_grown || self.capacity.is_some() {
            self.capacity = Some(entry.rate(took));
        }
    }

    fn note_late(&mut self, entry: Entry, now: Instant) {
        self.rise = None;
        // A call that a later one has overtaken was late for a reason of its own.
        if entry.number < self.last_answered {
            return;
        }
        self.late += 1;
        match (&mut self.shedding, self.capacity) {
            (Some(shedding), _) => {
                shedding.adjust(entry, entry.allowance.total);
                // If a call is late even alone, refusing the others helps nobody.
                let is_in_vain =
                    entry.number > shedding.after && entry.crowd == 1 && self.late >= LEAST_LATE;
                self.end_shedding_if(|_| is_in_vain);
            }
            (None, Some(rate)) if self.late >= LEAST_LATE => {
                let calm = entry.allowance.total;
                let after = self.last_number;
                self.shedding = Some(Shedding {
                    after,
                    rate,
                    shortest: None,
                    last_refusal: now,
                    calm,
                    refused: 0,
                });
                (self.capacity, self.shift) = (None, Some(Shift::Began));
            }
            (None, _) => {}
        }
    }

    fn end_shedding_if(&mut self, is_over: impl FnOnce(&mut Shedding) -> bool) {
        if let Some(Shedding { refused, .. }) = self.shedding.take_if(is_over) {
            self.shift = Some(Shift::Ended { refused });
        }
    }
}

impl Entry {
    /// The answers a second of a queue in which this call took so long.
    fn rate(&self, took: Duration) -> f64 {
        f64::from(self.crowd) / took.as_secs_f64().max(1e-6)
    }
}

impl Shedding {
    /// How long a call should take, with its wait: twice the shortest time, which keeps the bottleneck
    /// busy, but well within its deadline.
    fn target(&self, Allowance { total, .. }: Allowance) -> Duration {
        let shortest = self.shortest.unwrap_or_default().min(total);
        (2 * shortest).clamp(total / 4, (shortest + total) / 2)
    }

    /// How many calls may be under way when one with this allowance comes.
    fn limit(&self, allowance: Allowance) -> f64 {
        (self.rate * self.target(allowance).as_secs_f64()).max(1.0)
    }

    fn adjust(&mut self, entry: Entry, took: Duration) {
        if entry.number <= self.after {
            return;
        }
        if took < entry.allowance.total {
            self.shortest = Some(self.shortest.map_or(took, |shortest| shortest.min(took)));
        }
        let target = self.target(entry.allowance);
        if took <= target {
            // The limit at most doubles in the time of one call.
            self.rate = self.rate.max(entry.rate(took.max(target / 2)));
        } else {
            self.rate = self.rate.min(f64::midpoint(self.rate, entry.rate(took)));
        }
    }
}
