//! Makes a failing schedule as small as it will go.

use super::schedule::{Action, Conditions, Schedule};

/// The most runs that shrinking may take.
const MAX_RUNS: usize = 3000;

pub(super) fn shrink<Op: Clone, F>(
    mut best: Schedule<Op>,
    mut failure: F,
    fails: impl Fn(&Schedule<Op>) -> Option<F>,
) -> (Schedule<Op>, F) {
    let mut runs = 0;
    let mut next = 0;
    let mut has_shrunk = false;
    while runs < MAX_RUNS {
        let Some(smaller) = simpler(&best).nth(next) else {
            if !std::mem::take(&mut has_shrunk) {
                break;
            }
            next = 0;
            continue;
        };
        let smaller = smaller();
        runs += 1;
        match fails(&smaller) {
            Some(again) => (best, failure, has_shrunk) = (smaller, again, true),
            None => next += 1,
        }
    }
    (best, failure)
}

type Change<Op> = Box<dyn FnOnce(&mut Schedule<Op>)>;
type Simpler<'a, Op> = Box<dyn FnOnce() -> Schedule<Op> + 'a>;

/// Each schedule that is one step simpler, the boldest steps first.
fn simpler<Op: Clone>(schedule: &Schedule<Op>) -> impl Iterator<Item = Simpler<'_, Op>> {
    let changed = move |change: Change<Op>| -> Simpler<'_, Op> {
        Box::new(move || {
            let mut copy = schedule.clone();
            change(&mut copy);
            copy
        })
    };
    let events = &schedule.0;
    let removals =
        (0..events.len()).map(move |i| changed(Box::new(move |copy| drop(copy.0.remove(i)))));
    let calmer = events.iter().enumerate().flat_map(move |(i, event)| {
        let Action::Apply(_, conditions) = &event.action else { return Vec::new() };
        let replace = |conditions: Vec<Conditions>| {
            changed(Box::new(move |copy| {
                if let Action::Apply(_, own) = &mut copy.0[i].action {
                    *own = conditions;
                }
            }))
        };
        let shorter = (0..conditions.len()).map(|len| conditions[..len].to_vec());
        let milder = conditions.iter().enumerate().flat_map(|(j, planned)| {
            let milder = [
                Conditions { fault: None, ..*planned },
                Conditions { delay_millis: [0; 2], ..*planned },
            ];
            milder
                .into_iter()
                .filter(move |other| other != planned)
                .map(move |other| [&conditions[..j], &[other], &conditions[j + 1..]].concat())
        });
        shorter.chain(milder).map(replace).collect()
    });
    let earlier = (0..events.len()).filter(|&i| events[i].at_millis > 0);
    removals
        .chain(calmer)
        .chain(earlier.map(move |i| changed(Box::new(move |copy| copy.0[i].at_millis = 0))))
}
