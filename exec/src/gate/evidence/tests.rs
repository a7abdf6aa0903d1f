//! Sites on made-up time, in milliseconds.

use fastrand::Rng;
use weavelet_wire::operator::rollout::{Route, Served};

use super::*;

const WATCH: u64 = 5000;
/// Routes of other sections than that of route 0.
const SECOND: u16 = Route::IN_SECTION;
const THIRD: u16 = 2 * Route::IN_SECTION;
const NEVER: u64 = u64::MAX / 2;

/// Clients that each ask their route again as soon as they have an answer.
struct Site<F> {
    served: Served,
    /// For each client, its route, and when its request began and ends.
    clients: Vec<(u16, u64, u64)>,
    /// Is told the route and the time, and gives how long a request takes.
    work: F,
}

impl<F: FnMut(u16, u64) -> u64> Site<F> {
    fn new(routes: &[u16], mut work: F) -> Self {
        let clients = routes.iter().map(|&route| (route, 0, work(route, 0))).collect();
        Self { served: Served::default(), clients, work }
    }

    fn figures(&mut self, now: u64) -> Figures {
        for (route, began, ends) in &mut self.clients {
            while *ends <= now {
                self.served
                    .routes
                    .entry(*route)
                    .or_default()
                    .answered
                    .record(Duration::from_millis(*ends - *began));
                *began = *ends;
                *ends += (self.work)(*route, *ends);
            }
        }
        let mut served = self.served.clone();
        for (route, began, _) in &self.clients {
            served
                .routes
                .entry(*route)
                .or_default()
                .waiting
                .record(Duration::from_millis(now - began));
        }
        Figures { listeners: [("web".to_owned(), served)].into(), ..Figures::default() }
    }
}

/// Watches as a guard does, and gives the verdict. `report` is told the time.
fn watch(
    old: &[Figures],
    mut report: impl FnMut(u64) -> Result<NodeReport, String>,
) -> Option<String> {
    let start = Instant::now();
    let mut evidence = Evidence::default();
    for now in (0..30_000).step_by(100) {
        let nodes = vec![("node `a`".to_owned(), report(now))];
        match evidence.look(Some(old), nodes, 5.0, start + Duration::from_millis(now)) {
            Outlook::Verdict(verdict) => return Some(verdict),
            Outlook::Clear if now >= WATCH => return None,
            Outlook::Clear | Outlook::Doubt(_) => {}
        }
    }
    panic!("the watch does not end")
}

fn upgrade(
    routes: &[u16],
    old: impl FnMut(u16, u64) -> u64,
    new: impl FnMut(u16, u64) -> u64,
) -> Option<String> {
    let old = Site::new(routes, old).figures(60_000);
    let mut site = Site::new(routes, new);
    watch(&[old], |now| Ok(NodeReport { lifetime: site.figures(now), ..NodeReport::default() }))
}

/// Times with a long tail, of which half are under `median`.
fn noisy(seed: u64, median: u64) -> impl FnMut(u16, u64) -> u64 {
    let mut random = Rng::with_seed(seed);
    move |_, _| {
        let factor =
            if random.u8(..20) == 0 { 20.0 * random.f64() } else { 0.6 + 0.8 * random.f64() };
        (median as f64 * factor) as u64 + 1
    }
}

#[test]
fn a_release_that_hangs_is_turned_away_even_by_one_client() {
    for routes in [&[0][..], &[0, 1, 1, 2]] {
        let verdict = upgrade(routes, |_, _| 10, |_, now| if now < 2000 { 10 } else { NEVER });
        assert!(verdict.unwrap().contains("were slow or got no answer"));
    }
}

#[test]
fn a_health_check_and_static_files_do_not_excuse_a_section_that_hangs() {
    let hanging = |route, _| if route == 0 { NEVER } else { 10 };
    assert!(upgrade(&[0, SECOND, THIRD], |_, _| 10, hanging).is_some());
}

#[test]
fn one_that_is_thirty_times_as_slow_is_turned_away_with_both_figures() {
    let verdict = upgrade(&[0, 0], |_, _| 10, |_, _| 300).unwrap();
    assert!(
        verdict
            .ends_with("half took 256 ms or more; under the old release half took less than 16 ms"),
        "{verdict}"
    );
    for seed in 0..40 {
        let median = 4 + seed;
        assert!(
            upgrade(&[0, 0, 1, 1, SECOND, SECOND], noisy(seed, median), noisy(seed, 30 * median))
                .is_some(),
            "{seed}"
        );
    }
}

#[test]
fn noise_a_cold_start_one_slow_route_and_long_polls_are_not() {
    for seed in 0..40 {
        let median = 2 + 5 * seed;
        assert_eq!(
            upgrade(&[0, 1], noisy(seed, median), noisy(seed + 100, 3 * median)),
            None,
            "{seed}"
        );
    }
    assert_eq!(upgrade(&[0, 0, 0], |_, _| 10, |_, now| if now < 8000 { 500 } else { 10 }), None);
    for time in [300, 3000, 6000] {
        // One route with a name in its path fills its section.
        let slow = |route, _| if route < SECOND { time } else { 10 };
        assert_eq!(upgrade(&[0, 1, 2, 3, 4, SECOND], |_, _| 10, slow), None, "{time}");
    }
    let polls = |_, now| if now % 3 == 0 { 25_001 } else { 1 };
    assert_eq!(upgrade(&[0; 50], polls, |_, _| 25_000), None);
    assert_eq!(upgrade(&[0; 50], |_, _| NEVER, |_, _| NEVER), None);
}

#[test]
fn a_node_that_is_blocked_or_silent_is_turned_away_unless_that_passes() {
    let blocked = |until| {
        move |now| {
            Ok(NodeReport {
                blocked_secs: u64::from((4000..until).contains(&now)),
                ..NodeReport::default()
            })
        }
    };
    assert_eq!(watch(&[], blocked(NEVER)).unwrap(), "node `a` has all its workers blocked");
    assert_eq!(watch(&[], blocked(9000)), None);
    assert!(
        watch(&[], |_| Err("no answer".to_owned())).unwrap().contains("node `a` gives no report")
    );
}
