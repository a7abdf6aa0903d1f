//! A method and its callers on made-up time, in milliseconds.

use std::collections::VecDeque;

use fastrand::Rng;

use super::*;

const UNLIMITED: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Answered(u64),
    Refused,
    Late,
}

struct Method {
    /// So many calls are at work at once, and the rest stand in a queue.
    slots: usize,
    deadline: u64,
}

#[derive(Default)]
struct Record {
    /// For each call, when it came.
    outcomes: Vec<(u64, Outcome)>,
    shifts: Vec<Shift>,
}

impl Record {
    fn count(&self, holds: impl Fn(u64, Outcome) -> bool) -> u64 {
        self.outcomes.iter().filter(|&&(came, outcome)| holds(came, outcome)).count() as u64
    }

    fn refused(&self) -> u64 {
        self.count(|_, outcome| outcome == Outcome::Refused)
    }
}

impl Method {
    /// Serves for 30 deadlines, in steps of a two-hundredth of one. `work` is told the time. `arrivals`
    /// is told the time, the length of the step, and how many calls are under way.
    fn serve(
        &self,
        mut work: impl FnMut(u64) -> u64,
        mut arrivals: impl FnMut(u64, u64, usize) -> u64,
    ) -> Record {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let step = self.deadline / 200;
        let mut overload = Overload::default();
        let mut record = Record::default();
        let mut calls = VecDeque::<(u64, Entry, Option<u64>)>::new();
        for now in (0..30 * self.deadline).step_by(step as usize) {
            calls.retain(|&(came, entry, ends)| {
                let is_done = ends.is_some_and(|ends| ends <= now) && now < came + self.deadline;
                let is_over = is_done || now >= came + self.deadline;
                if is_over {
                    overload.end(entry, is_done, at(now));
                    record.shifts.extend(overload.take_shift());
                    record.outcomes.push((
                        came,
                        if is_done { Outcome::Answered(now - came) } else { Outcome::Late },
                    ));
                }
                !is_over
            });
            for _ in 0..arrivals(now, step, calls.len()) {
                let total = Duration::from_millis(self.deadline);
                match overload.admit(Allowance { deadline: at(now) + total, total }, at(now)) {
                    Some(entry) => calls.push_back((now, entry, None)),
                    None => record.outcomes.push((now, Outcome::Refused)),
                }
                record.shifts.extend(overload.take_shift());
            }
            for (.., ends) in calls.iter_mut().take(self.slots) {
                ends.get_or_insert_with(|| now + work(now));
            }
        }
        record
    }
}

/// Calls that come evenly, at a rate that depends on the time.
fn steadily(per_second: impl Fn(u64) -> u64) -> impl FnMut(u64, u64, usize) -> u64 {
    let mut due = 0;
    move |now, step, _| {
        due = due % 1000 + per_second(now) * step;
        due / 1000
    }
}

#[test]
fn beyond_its_capacity_a_method_stays_busy_refuses_the_rest_and_recovers() {
    for (slots, work, deadline, times) in [
        (4, 10, 1000, 3),
        (1, 50, 1000, 3),
        (10, 200, 1000, 3),
        (20, 600, 1000, 3),
        (2, 5, 200, 3),
        (4, 100, 2000, 3),
        (4, 50, 5000, 3),
        (4, 10, 1000, 10),
    ] {
        let capacity = slots as u64 * 1000 / work;
        let end = 24 * deadline;
        let load = steadily(|now| if now < end { times * capacity } else { capacity / 2 });
        let record = Method { slots, deadline }.serve(|_| work, load);
        let case = format!("{slots} slots, {work} ms, {deadline} ms, {times} times");
        let answered =
            record.count(|came, outcome| came < end && matches!(outcome, Outcome::Answered(_)));
        assert!(answered * 1000 > end * capacity * 85 / 100, "{answered} with {case}");
        let late = record.count(|came, outcome| came > 4 * deadline && outcome == Outcome::Late);
        // If a call cannot wait out even one other, each search for more capacity makes some late.
        let most_late = if 2 * work > deadline { answered / 20 } else { 0 };
        assert!(late <= most_late, "{late} with {case}");
        let is_harmed =
            |came, outcome| came > end + 2 * deadline && outcome != Outcome::Answered(work);
        assert_eq!(record.count(is_harmed), 0, "{case}");
        assert_eq!(
            record.shifts,
            [Shift::Began, Shift::Ended { refused: record.refused() }],
            "{case}"
        );
    }
}

#[test]
fn so_does_one_whose_calls_come_and_end_by_chance() {
    for seed in 0..20 {
        let [mut costs, mut arrivals] = [seed, seed + 100].map(Rng::with_seed);
        let slots = costs.usize(1..16);
        // Rounded up to whole steps, its mean is 42.5 ms.
        let work = |_| (-40.0 * (1.0 - costs.f64()).ln()) as u64 + 1;
        let capacity = slots as f64 / 42.5;
        let load = |_, step, _| {
            (0..20 * step).filter(|_| arrivals.f64() < 3.0 * capacity / 20.0).count() as u64
        };
        let record = Method { slots, deadline: 1000 }.serve(work, load);
        let answered = record.count(|_, outcome| matches!(outcome, Outcome::Answered(_)));
        assert!(answered as f64 > 0.8 * 30_000.0 * capacity, "{answered} with seed {seed}");
    }
}

#[test]
fn a_queue_whose_calls_are_all_answered_in_time_is_left_alone() {
    let burst = |now, _, _| if now % 5000 == 2000 { 380 } else { u64::from(now % 100 == 0) };
    let record = Method { slots: 4, deadline: 1000 }.serve(|_| 10, burst);
    assert_eq!(record.count(|_, outcome| !matches!(outcome, Outcome::Answered(_))), 0);
}

#[test]
fn slow_calls_are_not_refused_when_more_of_them_come() {
    let after_a_quick_one = |millis: u64| move |now| if now == 0 { 1 } else { millis };
    let clients = |first: usize, then: usize, from: u64| {
        move |now, _, under_way| match now {
            0 => 1,
            _ => (if now < from { first } else { then }).saturating_sub(under_way) as u64,
        }
    };
    let slow = |deadline| Method { slots: UNLIMITED, deadline };
    let mut random = Rng::with_seed(1);
    let records = [
        slow(30_000).serve(after_a_quick_one(25_000), clients(8, 500, 60_000)),
        slow(30_000).serve(
            |now| if now == 0 { 1 } else { random.u64(9000..15_000) },
            steadily(|now| if now < 60_000 { 1 } else { 20 }),
        ),
        slow(2000).serve(after_a_quick_one(1700), clients(10, 210, 10_000)),
    ];
    for (case, record) in records.iter().enumerate() {
        assert_eq!(
            record.count(|_, outcome| !matches!(outcome, Outcome::Answered(_))),
            0,
            "case {case}"
        );
    }
}

/// Each load changes its rate and its method's time at random, and up to a fifth of its calls are late.
#[test]
fn no_load_without_a_queue_is_ever_refused() {
    for seed in 0..300 {
        let [mut random, mut costs] = [seed, seed + 1_000_000].map(Rng::with_seed);
        let times: Vec<_> = (0..6)
            .map(|_| {
                let least = random.u64(1..900);
                (least..=random.u64(least..990), [0.0, 0.0, 0.05, 0.2][random.usize(..4)])
            })
            .collect();
        let rates: Vec<u64> = (0..10).map(|_| [1, 5, 20, 100, 300][random.usize(..5)]).collect();
        let work = |now: u64| {
            let (time, hung_share) = &times[now as usize / 5000];
            if costs.f64() < *hung_share { 60_000 } else { costs.u64(time.clone()) }
        };
        let kind = random.u8(..3);
        let mut even = steadily(|now| rates[now as usize / 3000]);
        let load = |now: u64, step, under_way: usize| {
            let rate = rates[now as usize / 3000];
            match kind {
                0 => even(now, step, under_way),
                1 => rate.saturating_sub(under_way as u64),
                _ => rate * u64::from(now.is_multiple_of(1500)),
            }
        };
        let record = Method { slots: UNLIMITED, deadline: 1000 }.serve(work, load);
        assert_eq!(record.refused(), 0, "seed {seed}");
    }
}

#[test]
fn an_outage_is_no_queue_and_one_that_looks_like_it_ends_the_shedding() {
    let method = Method { slots: UNLIMITED, deadline: 1000 };
    let sudden = method
        .serve(|now| if (5000..15_000).contains(&now) { 60_000 } else { 10 }, steadily(|_| 100));
    assert_eq!(sudden.refused(), 0);
    let creeping =
        method.serve(|now| if now < 15_000 { 10 + now / 5 } else { 700 }, steadily(|_| 100));
    assert_eq!(
        creeping.count(|came, outcome| came > 20_000 && outcome != Outcome::Answered(700)),
        0
    );
}
