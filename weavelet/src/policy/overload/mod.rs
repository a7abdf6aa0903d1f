//! Whether a method has more calls than it can answer in time.
//!
//! Nothing here makes a call wait. The queue is wherever the method's bottleneck is, such as the
//! cores or a pool of connections, and is known only by how long calls take. A method's calls are all
//! let in until there are so many that a new one seems bound to miss its deadline. If calls then
//! take ever longer, there is a queue, and the method is not merely slow. From then on only enough
//! are let in to keep the bottleneck busy, until that is all that come.

mod queue;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use queue::Queue;

/// So many calls in a row must have waited long before any is refused.
const LEAST_EVIDENCE: u32 = 5;
/// How long the shortest time of a call is remembered.
const MEMORY: Duration = Duration::from_secs(60);
/// The most that a call should wait during overload, unless the method itself needs more.
const SHORT_WAIT: Duration = Duration::from_millis(100);
/// Overload is over once no call has been refused for this long.
const CALM: Duration = Duration::from_millis(500);
/// So many calls are always let in.
const LEAST_LIMIT: f64 = 2.0;

/// How long a call may take.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) deadline: Instant,
    /// From when its caller sent it.
    pub(crate) total: Duration,
}

/// The load on one method.
#[derive(Default)]
pub(crate) struct Overload {
    queue: Queue,
    /// The time of a call that has not waited, and when that was seen.
    shortest: Option<(Duration, Instant)>,
    /// The calls that have been answered lately, if each of them has waited long.
    late_answers: Option<Answers>,
    /// The shortest time among those, and the time of the last.
    late_times: [Duration; 2],
    shedding: Option<Shedding>,
}

#[derive(Clone, Copy)]
struct Answers {
    since: Instant,
    last: Instant,
    count: u32,
}

struct Shedding {
    /// The allowance of the call that would have been late.
    allowance: Duration,
    /// How long a call may take, with its wait.
    target: Duration,
    /// Until a call has taken this long, only those are refused that would be late.
    proof: Option<Duration>,
    /// Calls that were sent before this have waited in the long queue.
    short_since: Instant,
    /// Answers a second, in the last window.
    rate: f64,
    /// The highest rate under this target.
    best_rate: f64,
    window: Answers,
    last_refusal: Instant,
}

impl Answers {
    fn starting(now: Instant) -> Self {
        Self { since: now, last: now, count: 0 }
    }

    fn add(&mut self, now: Instant) {
        (self.last, self.count) = (now, self.count.saturating_add(1));
    }

    /// Forgets the earlier half, if that is older than `age`, so that the rate follows the load.
    fn keep_recent(&mut self, age: Duration) {
        let half = (self.last - self.since) / 2;
        if half > age && self.count > 4 * LEAST_EVIDENCE {
            (self.since, self.count) = (self.since + half, self.count / 2);
        }
    }

    fn per_second(self) -> f64 {
        f64::from(self.count) / (self.last - self.since).as_secs_f64().max(1e-6)
    }
}

/// A call's time that shows the queue to have grown since one took `before`.
fn grown(before: Duration, allowance: Allowance) -> Duration {
    before.mul_f64(1.25).min(allowance.total.mul_f64(0.8))
}

impl Overload {
    /// If it lets the call in, [`end`](Self::end) must follow.
    pub(crate) fn admit(&mut self, allowance: Allowance, now: Instant) -> bool {
        if self.shedding.take_if(|shedding| now - shedding.last_refusal > CALM).is_some() {
            self.late_answers = None;
        }
        let (in_flight, left) = (
            self.queue.len(allowance, now) as f64,
            allowance.deadline.saturating_duration_since(now),
        );
        let fits =
            |rate: f64, time: Duration| in_flight < (rate * time.as_secs_f64()).max(LEAST_LIMIT);
        let is_admitted = match (&mut self.shedding, self.late_answers) {
            (Some(shedding), _) => {
                // A call with far more time than those that were at risk can wait its turn.
                let is_patient =
                    shedding.proof.is_some() || allowance.total > 2 * shedding.allowance;
                let safe = left.mul_f64(0.9);
                let is_admitted =
                    fits(shedding.rate, if is_patient { safe } else { shedding.target.min(safe) });
                shedding.last_refusal = if is_admitted { shedding.last_refusal } else { now };
                is_admitted
            }
            (None, Some(late))
                if late.count >= LEAST_EVIDENCE
                    && now - late.last < allowance.total
                    && self.late_times[1] >= grown(self.late_times[0], allowance)
                    && !fits(late.per_second(), left) =>
            {
                let shortest = self.shortest.map_or(Duration::ZERO, |(shortest, _)| shortest);
                self.shedding = Some(Shedding {
                    allowance: allowance.total,
                    target: (allowance.total / 8).min(SHORT_WAIT).max(2 * shortest),
                    proof: Some(grown(self.late_times[1], allowance)),
                    rate: late.per_second(),
                    short_since: now,
                    best_rate: 0.0,
                    window: Answers::starting(now),
                    last_refusal: now,
                });
                false
            }
            _ => true,
        };
        if is_admitted {
            self.queue.enter(allowance);
        }
        is_admitted
    }

    /// Ends a call that was let in. `answered` is when, unless it was cancelled, refused or late.
    pub(crate) fn end(&mut self, allowance: Allowance, answered: Option<Instant>) {
        self.queue.leave(allowance, answered);
        let Some(now) = answered else { return };
        let took =
            allowance.total.saturating_sub(allowance.deadline.saturating_duration_since(now));
        // During overload no call is free of the queue, so nothing better can be learned.
        let is_busy = self.late_answers.is_some() || self.shedding.is_some();
        self.shortest.take_if(|(shortest, at)| took <= *shortest || !is_busy && now - *at > MEMORY);
        let (shortest, _) = *self.shortest.get_or_insert((took, now));
        match &mut self.late_answers {
            _ if took < allowance.total / 4 || took < 2 * shortest => self.late_answers = None,
            Some(late) if now - late.last < allowance.total => {
                late.add(now);
                late.keep_recent(allowance.total);
            }
            late => (*late, self.late_times[0]) = (Some(Answers::starting(now)), took),
        }
        self.late_times = [self.late_times[0].min(took), took];
        if let Some(shedding) = &mut self.shedding {
            shedding.add_answer(took, now);
        }
    }
}

impl Shedding {
    fn add_answer(&mut self, took: Duration, now: Instant) {
        if self.proof.is_some() {
            (self.proof, self.short_since) = (self.proof.filter(|proof| took < *proof), now);
        }
        self.window.add(now);
        if self.window.count < 2 * LEAST_EVIDENCE || now - self.window.since < 2 * self.target {
            return;
        }
        let rate = std::mem::replace(&mut self.window, Answers::starting(now)).per_second();
        if took > now - self.short_since {
            self.rate = self.rate.max(rate);
            self.best_rate = rate;
            return;
        }
        // If fewer calls at once mean far fewer answers, the time was the method's own and no wait.
        if rate < 0.6 * self.best_rate {
            self.target = (2 * took).max(self.target).min(self.allowance.mul_f64(0.8));
            self.best_rate = 0.0;
        }
        (self.rate, self.best_rate) = (rate, self.best_rate.max(rate));
    }
}
