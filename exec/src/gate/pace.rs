//! Whether a new release answers far more slowly than the old one, or not at all.
//!
//! Each route is compared with itself, since the mix of requests changes. One that the old release has not
//! served is left out, and so is one whose requests wait by design. Each section of the site has one vote, since
//! `/articles/{slug}` looks like many routes.

use std::collections::BTreeMap;

use weavelet_wire::operator::rollout::{Figures, Route, Tally, Times};

use super::errors::wilson_bound;

// These are indices of `Times`, so one more is twice as long.
/// A slow request takes at least eight times the old release's median.
const SLOWER: usize = 4;
/// Under 64 ms, a busy machine explains any difference.
const LEAST_SLOW: usize = 7;
/// From 4 s on, a wait looks like a long poll.
const LONG: usize = 13;
/// From 8 s on, a request that has no like in the old release hangs.
const HUNG: usize = 14;
/// A sample with fewer requests than this says little of its median.
const LEAST_SAMPLE: u64 = 5;

/// What the new release's times say.
#[derive(Default)]
pub(super) struct Pace {
    /// By the listener's name and the section's number.
    sections: BTreeMap<(String, u16), Section>,
    /// On the slow routes, these count the slow requests among all, in the new release and in the old.
    new: Tally,
    old: Tally,
    /// On the same routes, these are the times of both releases.
    new_times: Times,
    old_times: Times,
    has_hung_request: bool,
}

/// Counts the routes of a section that have had requests.
#[derive(Default)]
struct Section {
    routes: usize,
    slow: usize,
    has_answered: bool,
}

impl Pace {
    /// `old` are samples of the old release, which may overlap.
    pub(super) fn of(new: &Figures, old: &[Figures]) -> Self {
        let mut pace = Self::default();
        for (listener, served) in &new.listeners {
            for (key, route) in &served.routes {
                let samples =
                    old.iter().filter_map(|old| old.listeners.get(listener)?.routes.get(key));
                let section = (listener.clone(), key / Route::IN_SECTION);
                pace.add(section, route, &Vec::from_iter(samples.map(all_times)));
            }
        }
        pace
    }

    fn add(&mut self, section: (String, u16), route: &Route, samples: &[Times]) {
        let largest = samples.iter().map(|times| times.count_from(0)).max().unwrap_or(0);
        let telling =
            samples.iter().filter(|times| times.count_from(0) >= largest.clamp(1, LEAST_SAMPLE));
        let waits_by_design =
            telling.clone().any(|times| 20 * times.count_from(LONG) >= times.count_from(0));
        let Some(slowest) = telling.max_by_key(|times| median(times)).filter(|_| !waits_by_design)
        else {
            return;
        };
        let limit = (median(slowest) + SLOWER).max(LEAST_SLOW);
        // A request that has not been answered shows only that it takes at least so long.
        let times = all_times(route);
        let slow = times.count_from(limit);
        let quick = route.answered.count_from(0) - route.answered.count_from(limit);
        if slow + quick == 0 {
            return;
        }
        let section = self.sections.entry(section).or_default();
        section.routes += 1;
        section.has_answered |= route.answered.count_from(0) > 0;
        if slow > 2 * quick {
            section.slow += 1;
            self.new.add(Tally { total: slow + quick, failed: slow });
            self.old.add(Tally { total: slowest.count_from(0), failed: slowest.count_from(limit) });
            self.new_times.add(&times);
            self.old_times.add(slowest);
            let beyond_old = samples.iter().map(|times| times.0.len() + 1).fold(HUNG, usize::max);
            self.has_hung_request |= quick == 0 && times.count_from(beyond_old) > 0;
        }
    }

    /// With both releases' figures, if most sections look slow, or one answers nothing at all.
    pub(super) fn complaint(&self) -> Option<String> {
        let sections = self.sections.values();
        let slow = sections.clone().filter(|section| 2 * section.slow > section.routes).count();
        let is_one_stuck = sections.clone().any(|section| !section.has_answered);
        (2 * slow > sections.len() || is_one_stuck).then(|| {
            let millis = |index: usize| 1u64 << index.min(40);
            format!(
                "{} of {} requests were slow or got no answer, and half took {} ms or more; under the old release half took less than {} ms",
                self.new.failed,
                self.new.total,
                millis(median(&self.new_times)) / 2,
                millis(median(&self.old_times))
            )
        })
    }

    /// Whether that is beyond what chance explains.
    pub(super) fn is_certain(&self) -> bool {
        let by_numbers = wilson_bound(self.new, -3.0) > wilson_bound(self.old, 2.0).max(0.5);
        self.complaint().is_some() && (by_numbers || self.has_hung_request)
    }
}

fn all_times(route: &Route) -> Times {
    let mut times = route.answered.clone();
    times.add(&route.abandoned);
    times.add(&route.waiting);
    times
}

fn median(times: &Times) -> usize {
    (0..times.0.len())
        .take_while(|&index| 2 * times.count_from(index) >= times.count_from(0))
        .last()
        .unwrap_or(0)
}
