//! Callers and replicas on made-up time. Each caller calls again as soon as it has its answer.

use std::ops::Range;

use super::*;

const HUNG: u64 = u64::MAX;
const TIMEOUT: u64 = 1000;

/// A call, as a replica's behaviour sees it. Times are in milliseconds.
struct Call {
    at: u64,
    caller: usize,
    replica: u64,
    key: Option<u64>,
    dice: f64,
}

#[derive(Default)]
struct Run {
    /// Each with its time and its ending.
    calls: Vec<(Call, u64, Ending)>,
    changes: Vec<(u64, u64, Change)>,
}

fn candidate(replica: u64, state: State, load: usize) -> Candidate {
    Candidate {
        replica,
        state,
        load,
        id: RoutingId { announced: replica, address: 0 },
        preference: Preference::default(),
    }
}

fn demand(key: Option<u64>) -> Demand {
    Demand { method: 0, key, avoid: None }
}

fn balancer(replicas: u64, now: Instant) -> Balancer {
    let mut balancer = Balancer::new(1);
    (0..replicas).for_each(|replica| balancer.join(replica, now));
    balancer
}

/// Three replicas for a minute. `behave` gives a call's time, and whether it succeeds.
fn run(callers: usize, keys: u64, behave: impl Fn(&Call) -> (u64, bool)) -> Run {
    let start = Instant::now();
    let mut random = fastrand::Rng::with_seed(1);
    let mut run = Run::default();
    let at = |millis| start + Duration::from_millis(millis);
    let mut balancer = balancer(3, start);
    let mut waiting: Vec<(u64, Option<(Call, Ending)>)> = (0..callers).map(|_| (0, None)).collect();
    while let Some(caller) = (0..callers)
        .min_by_key(|&caller| waiting[caller].0)
        .filter(|&caller| waiting[caller].0 < 60_000)
    {
        let now = waiting[caller].0;
        if let Some((call, ending)) = waiting[caller].1.take() {
            let sample = Sample {
                replica: call.replica,
                demand: demand(call.key),
                began: at(call.at),
                ended: at(now),
                ending,
            };
            run.changes.extend(balancer.record(&sample).map(|change| (now, call.replica, change)));
            let took = now - call.at;
            run.calls.push((call, took, ending));
        }
        let load = |replica| {
            waiting
                .iter()
                .flat_map(|queue| &queue.1)
                .filter(|call| call.0.replica == replica)
                .count()
        };
        let (key, candidates) = (
            (keys > 0).then(|| random.u64(..keys)),
            (0..3).map(|replica| candidate(replica, State::Ready, load(replica))),
        );
        let replica =
            balancer.choose(candidates, demand(key), at(now), || random.f64()).unwrap() as u64;
        let call = Call { at: now, caller, replica, key, dice: random.f64() };
        let (took, ending) = match behave(&call) {
            (TIMEOUT.., _) => (TIMEOUT, Ending::Overdue),
            (took, true) => (took, Ending::Succeeded),
            (took, false) => (took, Ending::Failed),
        };
        waiting[caller] = (now + took, Some((call, ending)));
    }
    run
}

impl Run {
    fn share(&self, when: Range<u64>, holds: impl Fn(&(Call, u64, Ending)) -> bool) -> f64 {
        let calls = self.calls.iter().filter(|call| when.contains(&call.0.at));
        calls.clone().filter(|call| holds(call)).count() as f64 / calls.count() as f64
    }
}

#[test]
fn a_sick_replica_costs_little_is_ejected_once_and_returns_soon_after_it_recovers() {
    let illnesses = [
        (8, (1, false), 0.01),
        (1, (300, true), 0.03),
        (1, (HUNG, true), 0.03),
        (8, (HUNG, true), 0.03),
    ];
    for ((callers, illness, most), keys) in
        illnesses.into_iter().flat_map(|case| [(case, 0), (case, 1000)])
    {
        let run = run(callers, keys, |call| {
            if call.replica == 1 && (5000..30_000).contains(&call.at) {
                illness
            } else {
                (10, true)
            }
        });
        let harm = run.share(7000..30_000, |call| call.1 != 10);
        assert!(harm < most, "{harm} with {callers} callers, {keys} keys and {illness:?}");
        assert!(
            matches!(
                run.changes[..],
                [(_, 1, Change::Ejected(_)), (30_000..35_000, 1, Change::Returned)]
            ),
            "{:?}",
            run.changes
        );
        let (back, is_there) = (run.changes[1].0, |call: &(Call, u64, Ending)| call.0.replica == 1);
        assert!(keys > 0 || run.share(back..back + 500, is_there) < 0.2, "it does not warm up");
        assert!(run.share(40_000..60_000, is_there) > 0.3);
    }
}

#[test]
fn a_replica_that_fails_only_half_of_its_calls_is_ejected_too() {
    let run = run(8, 0, |call| (10, call.replica != 1 || call.dice < 0.5));
    assert!(run.share(2000..60_000, |call| call.2 == Ending::Failed) < 0.02);
    assert!(matches!(run.changes[0], (..5000, 1, Change::Ejected(Symptom::Failing { .. }))));
}

#[test]
fn trouble_that_all_replicas_share_ejects_none() {
    type Behaviour = fn(&Call) -> (u64, bool);
    let troubles: [Behaviour; 7] = [
        |call| if call.at % 10_000 < 5000 { (10, true) } else { (1, false) },
        |call| (if call.at % 10_000 < 5000 { 10 } else { HUNG }, true),
        |call| (if call.at % 10_000 < 5000 { 10 } else { 300 }, true),
        |call| (10, call.dice < 0.5),
        |call| (if call.dice < 0.1 { 500 } else { 5 }, true),
        // One caller, and a few keys, with bad arguments.
        |call| if call.caller == 0 { (1, false) } else { (20, true) },
        |call| (10, call.key.is_none_or(|key| key >= 3)),
    ];
    for (n, trouble) in troubles.into_iter().enumerate() {
        for (callers, keys) in [(1, 0), (3, 0), (16, 0), (8, 6)] {
            let changes = run(callers, keys, trouble).changes;
            assert!(changes.is_empty(), "trouble {n}, {callers} callers, {keys} keys: {changes:?}");
        }
    }
}

#[test]
fn a_sick_replica_is_ejected_even_if_it_has_few_keys() {
    let run = run(8, 9, |call| (10, call.replica != 1 || call.at < 5000));
    assert!(matches!(run.changes[..], [(5000..7000, 1, Change::Ejected(_))]), "{:?}", run.changes);
}

#[test]
fn a_cold_cache_keeps_its_keys_and_a_replica_that_is_slow_from_the_start_does_not() {
    let cached = std::cell::RefCell::new(std::collections::BTreeSet::new());
    let cold = run(8, 2000, |call| {
        (if call.replica == 1 && cached.borrow_mut().insert(call.key) { 100 } else { 2 }, true)
    });
    assert!(cold.changes.is_empty(), "{:?}", cold.changes);
    assert!(cold.share(50_000..60_000, |call| call.0.replica == 1 && call.1 == 2) > 0.3);
    let slow = run(8, 100, |call| (if call.replica == 1 { 300 } else { 2 }, true));
    assert!(
        matches!(slow.changes[0], (..5000, 1, Change::Ejected(Symptom::Slow { .. }))),
        "{:?}",
        slow.changes
    );
    assert!(slow.share(5000..60_000, |call| call.1 == 300) < 0.03);
}

#[test]
fn no_more_than_half_are_ejected() {
    let run = run(8, 0, |call| (10, call.replica == 0));
    assert_eq!(run.changes.len(), 1, "{:?}", run.changes);
    assert!(run.share(2000..60_000, |call| call.2 == Ending::Failed) < 0.03);
}

fn pick(replicas: &[Candidate], key: Option<u64>) -> Option<u64> {
    let now = Instant::now();
    let index = balancer(6, now).choose(replicas.iter().copied(), demand(key), now, fastrand::f64);
    index.map(|index| replicas[index].replica)
}

#[test]
fn health_comes_before_load() {
    use State::*;
    let all =
        [(Ready, 9), (Ready, 5), (Unhealthy, 1), (Finishing, 0), (Draining, 0), (Starting, 0)];
    let all: Vec<_> =
        (0..).zip(all).map(|(id, (state, load))| candidate(id, state, load)).collect();
    let picks = [0, 2, 3, 4].map(|gone| pick(&all[gone..], None));
    assert_eq!(picks, [Some(1), Some(2), Some(3), None]);
}

#[test]
fn losing_a_replica_moves_only_its_keys() {
    let all: Vec<_> = (0..4).map(|id| candidate(id, State::Ready, 0)).collect();
    let mut shares = [0; 4];
    for key in 0..4000 {
        let owner = pick(&all, Some(key)).unwrap();
        shares[owner as usize] += 1;
        assert!(owner == 0 || pick(&all[1..], Some(key)) == Some(owner));
    }
    assert!(shares.iter().all(|share| (900..1100).contains(share)), "{shares:?}");
}
