//! A method and its callers on made-up time.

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
    let allowance =
        |came| Allowance { deadline: at(came + deadline), total: Duration::from_millis(deadline) };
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
            count(&outcomes, |came, outcome| came > 16_000 && outcome != Outcome::Answered(work)),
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
        serve(
            usize::MAX,
            1000,
            |now| if now < 500 { 10 } else { 300 },
            |now| if now < 4000 { 10 } else { 500 },
        ),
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
fn a_method_whose_time_only_varies_is_not_throttled_for_long() {
    let work = |now| if now < 2000 { 10 } else { 260 + now / 50 % 3 * 100 };
    let outcomes = serve(usize::MAX, 1000, work, |now| if now < 4000 { 20 } else { 500 });
    assert_eq!(count(&outcomes, |came, outcome| came > 7000 && outcome == Outcome::Refused), 0);
}

#[test]
fn long_polls_are_no_queue_for_the_calls_that_overtake_them() {
    let (start, mut overload) = (Instant::now(), Overload::default());
    let at = |millis| start + Duration::from_millis(millis);
    let allowance =
        |came, total| Allowance { deadline: at(came + total), total: Duration::from_millis(total) };
    assert!(overload.admit(allowance(0, 1000), at(0)));
    overload.end(allowance(0, 1000), Some(at(1)));
    (0..40).for_each(|_| assert!(overload.admit(allowance(2, 30_000), at(2))));
    for (n, came) in (1..10).map(|n| (n, n * 1000)) {
        assert!(overload.admit(allowance(came, 2000), at(came)), "call {n}");
        overload.end(allowance(came, 2000), Some(at(came + 500 + n % 2 * 400)));
    }
}
