//! Whether a method has more calls than it can answer in time.
//!
//! Nothing here makes a call wait. The queue is wherever the method's bottleneck is, such as the
//! cores or a pool of connections, and is known only by how long calls take. A method's calls are all
//! let in until there are so many that a new one seems bound to miss its deadline. If calls then
//! take ever longer, there is a queue, and the method is not merely slow. From then on only enough
//! are let in to keep the bottleneck busy, until that is all that come.

use std::time::{Duration, Instant};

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
    in_flight: usize,
    /// The time of a call that has not waited, and when that was seen.
    shortest: Option<(Duration, Instant)>,
    /// The calls that have been answered lately, if each of them has waited long.
    late_answers: Option<Answers>,
    /// The time of the last call that was answered.
    latest: Duration,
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

impl Overload {
    /// If it lets the call in, [`end`](Self::end) must follow.
    pub(crate) fn admit(&mut self, allowance: Allowance, now: Instant) -> bool {
        if self.shedding.take_if(|shedding| now - shedding.last_refusal > CALM).is_some() {
            self.late_answers = None;
        }
        let (in_flight, left) =
            (self.in_flight as f64, allowance.deadline.saturating_duration_since(now));
        let fits =
            |rate: f64, time: Duration| in_flight < (rate * time.as_secs_f64()).max(LEAST_LIMIT);
        let is_admitted = match (&mut self.shedding, self.late_answers) {
            (Some(shedding), _) => {
                // A call with far more time than those that were at risk can wait its turn.
                let is_patient =
                    shedding.proof.is_some() || allowance.total > 2 * shedding.allowance;
                let is_admitted =
                    fits(shedding.rate, if is_patient { left } else { shedding.target.min(left) });
                shedding.last_refusal = if is_admitted { shedding.last_refusal } else { now };
                is_admitted
            }
            (None, Some(late))
                if late.count >= LEAST_EVIDENCE
                    && now - late.last < allowance.total
                    && !fits(late.per_second(), left) =>
            {
                let shortest = self.shortest.map_or(Duration::ZERO, |(shortest, _)| shortest);
                self.shedding = Some(Shedding {
                    allowance: allowance.total,
                    target: (allowance.total / 8).min(SHORT_WAIT).max(2 * shortest),
                    proof: Some(self.latest.mul_f64(1.5).min(allowance.total.mul_f64(0.8))),
                    rate: late.per_second(),
                    best_rate: 0.0,
                    window: Answers::starting(now),
                    last_refusal: now,
                });
                false
            }
            _ => true,
        };
        self.in_flight += usize::from(is_admitted);
        is_admitted
    }

    /// Ends a call that was let in. `answered` is when, unless it was cancelled, refused or late.
    pub(crate) fn end(&mut self, allowance: Allowance, answered: Option<Instant>) {
        self.in_flight -= 1;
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
            late => *late = Some(Answers::starting(now)),
        }
        self.latest = took;
        if let Some(shedding) = &mut self.shedding {
            shedding.add_answer(took, now);
        }
    }
}

impl Shedding {
    fn add_answer(&mut self, took: Duration, now: Instant) {
        self.proof.take_if(|proof| took >= *proof);
        self.window.add(now);
        if self.window.count < 2 * LEAST_EVIDENCE || now - self.window.since < 2 * self.target {
            return;
        }
        let rate = std::mem::replace(&mut self.window, Answers::starting(now)).per_second();
        if self.proof.is_some() {
            self.rate = self.rate.max(rate);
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

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// For each call, when it came and how long its answer took, in milliseconds.
    type Outcomes = Vec<(u64, Outcome)>;

    #[derive(Clone, Copy, Debug, PartialEq)]
    enum Outcome {
        Answered(u64),
        Refused,
        Late,
    }

    /// A method with `slots` calls at work at once, and the rest in a queue, for 20 s.
    fn serve(
        slots: usize,
        deadline: u64,
        work: impl Fn(u64) -> u64,
        per_second: impl Fn(u64) -> u64,
    ) -> Outcomes {
        let (start, mut overload, mut outcomes) = (Instant::now(), Overload::default(), Vec::new());
        let at = |millis| start + Duration::from_millis(millis);
        let allowance = |came| Allowance {
            deadline: at(came + deadline),
            total: Duration::from_millis(deadline),
        };
        let (mut calls, mut due) = (VecDeque::<(u64, Option<u64>)>::new(), 0);
        for now in 0..20_000 {
            calls.retain(|&(came, ends)| {
                let (is_done, is_late) = (ends == Some(now), now >= came + deadline);
                if is_done || is_late {
                    overload.end(allowance(came), is_done.then(|| at(now)));
                    outcomes.push((
                        came,
                        if is_done { Outcome::Answered(now - came) } else { Outcome::Late },
                    ));
                }
                !is_done && !is_late
            });
            due += per_second(now);
            for _ in 0..due / 1000 {
                match overload.admit(allowance(now), at(now)) {
                    true => calls.push_back((now, None)),
                    false => outcomes.push((now, Outcome::Refused)),
                }
            }
            due %= 1000;
            calls.iter_mut().take(slots).for_each(|call| call.1 = call.1.or(Some(now + work(now))));
        }
        outcomes
    }

    fn count(outcomes: &Outcomes, holds: impl Fn(u64, Outcome) -> bool) -> u64 {
        outcomes.iter().filter(|&&(came, outcome)| holds(came, outcome)).count() as u64
    }

    #[test]
    fn beyond_its_capacity_a_method_stays_busy_refuses_the_rest_and_recovers_at_once() {
        for (slots, work, deadline, times) in [
            (4, 10, 1000, 3),
            (1, 50, 1000, 3),
            (10, 200, 1000, 3),
            (2, 5, 200, 3),
            (4, 10, 5000, 3),
            (4, 10, 1000, 10),
        ] {
            let capacity = slots as u64 * 1000 / work;
            let outcomes = serve(
                slots,
                deadline,
                |_| work,
                |now| if now < 15_000 { times * capacity } else { capacity / 2 },
            );
            let case = format!("{slots} slots, {work} ms, {deadline} ms, {times} times");
            let answered = count(&outcomes, |came, outcome| {
                came < 15_000 && matches!(outcome, Outcome::Answered(_))
            });
            assert!(answered > 15 * capacity * 9 / 10, "{answered} with {case}");
            assert_eq!(
                count(&outcomes, |came, outcome| came > 3000 && outcome == Outcome::Late),
                0,
                "{case}"
            );
            assert_eq!(
                count(&outcomes, |came, outcome| came > 16_000
                    && outcome != Outcome::Answered(work)),
                0,
                "{case}"
            );
        }
    }

    #[test]
    fn calls_that_fit_within_their_deadlines_are_never_refused() {
        let burst = |size: u64| move |now| if now % 5000 == 2000 { size * 1000 } else { 10 };
        let cases = [
            serve(4, 1000, |_| 10, burst(380)),
            serve(4, 30_000, |_| 10, |now| if now < 5000 { 1200 } else { 10 }),
            // These have no bottleneck, and are only slow.
            serve(usize::MAX, 1000, |_| 600, burst(1000)),
            serve(usize::MAX, 1000, |now| if now < 5000 { 10 } else { 700 }, |_| 200),
            serve(usize::MAX, 1000, |now| 10 + now % 7 * 140, burst(500)),
        ];
        for (n, outcomes) in cases.iter().enumerate() {
            assert_eq!(
                count(outcomes, |_, outcome| !matches!(outcome, Outcome::Answered(_))),
                0,
                "case {n}"
            );
        }
    }

    #[test]
    fn a_method_that_has_only_become_slow_is_not_throttled_for_long() {
        let outcomes = serve(
            usize::MAX,
            1000,
            |now| if now < 2000 { 10 } else { 400 },
            |now| if now < 4000 { 20 } else { 500 },
        );
        assert_eq!(count(&outcomes, |came, outcome| came > 7000 && outcome == Outcome::Refused), 0);
    }
}
