//! Whether a new release fails more than the old one, beyond what chance explains.

use weavelet_wire::operator::rollout::{Figures, Tally};

/// Fewer failures than this prove nothing, however large their share.
const LEAST_FAILURES: u64 = 5;
/// The same for the last moments or for one method alone, since there are many of those to look at.
const LEAST_SUDDEN_FAILURES: u64 = 20;
/// The most that the old release is given credit for, if too little is known of it.
const UNKNOWN_SHARE: f64 = 0.5;

pub(super) struct Gate<'a> {
    /// Samples of the old release, which may overlap: of its life, of late, of this host, of all.
    pub(super) old: &'a [Figures],
    pub(super) max_error_percent: f64,
}

impl Gate<'_> {
    /// The evidence against the new release, from all its work and from that of the last moments.
    pub(super) fn verdict(&self, all: &Figures, last: &Figures) -> Option<String> {
        let judge = |new, least| {
            self.requests(new, least)
                .or_else(|| self.listeners(new))
                .or_else(|| self.calls(new, least))
        };
        judge(all, LEAST_FAILURES).or_else(|| judge(last, LEAST_SUDDEN_FAILURES))
    }

    fn requests(&self, new: &Figures, least: u64) -> Option<String> {
        let old = Vec::from_iter(self.old.iter().map(|old| old.requests));
        self.failures(new.requests, &old, least, "requests")
    }

    /// A quiet listener would drown in the sum.
    fn listeners(&self, new: &Figures) -> Option<String> {
        new.listeners.iter().find_map(|(name, served)| {
            let old = Vec::from_iter(
                self.old.iter().filter_map(|old| Some(old.listeners.get(name)?.requests)),
            );
            let what = format!("requests to `{name}`");
            self.failures(served.requests, &old, LEAST_SUDDEN_FAILURES, &what)
                .filter(|_| !old.is_empty())
        })
    }

    fn failures(&self, new: Tally, old: &[Tally], least: u64, what: &str) -> Option<String> {
        self.is_worse(new, excused(old), least).then(|| {
            format!("{} {what} failed or got a 5xx status; {}", share(new), self.contrast(old))
        })
    }

    /// A method's own errors may be normal, and the mix of methods changes. So each method is excused
    /// as many errors as the old release had there, and one that the old never called is left out.
    fn calls(&self, new: &Figures, least: u64) -> Option<String> {
        let mut all = Tally::default();
        let mut all_excused = 0.0;
        let mut methods = Vec::new();
        for (method, &tally) in &new.calls {
            let old = self.old.iter().filter_map(|old| old.calls.get(method).copied());
            let old: Vec<Tally> = old.filter(|old| old.total > 0).collect();
            if !old.is_empty() {
                let excused = excused(&old) * tally.total as f64;
                all.add(tally);
                all_excused += excused;
                methods.push((tally.failed as f64 - excused, method, tally, old));
            }
        }
        // A rare method would drown in the sum.
        let is_sum_worse = self.is_worse(all, all_excused / all.total as f64, least);
        methods.retain(|(_, _, tally, old)| {
            is_sum_worse || self.is_worse(*tally, excused(old), LEAST_SUDDEN_FAILURES)
        });
        let (_, method, tally, old) = methods.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(format!("{} calls to `{method}` failed; {}", share(tally), self.contrast(&old)))
    }

    fn is_worse(&self, new: Tally, excused: f64, least: u64) -> bool {
        new.failed >= least && wilson_bound(new, -3.0) > excused + self.max_error_percent / 100.0
    }

    fn contrast(&self, old: &[Tally]) -> String {
        match old.iter().max_by_key(|old| old.total).filter(|old| old.total > 0) {
            Some(&old) => format!(
                "the old release had {}, and `max_error_percent` is {}",
                share(old),
                self.max_error_percent
            ),
            None => "the old release has no figures to compare with".to_owned(),
        }
    }
}

/// The highest share of failures that the samples of the old release make plausible.
fn excused(old: &[Tally]) -> f64 {
    let largest = old.iter().max_by_key(|old| old.total).filter(|old| old.total > 0);
    let unseen = largest.map_or(1.0, |&old| wilson_bound(old, 2.0)).min(UNKNOWN_SHARE);
    old.iter()
        .filter(|old| old.failed > 0)
        .map(|&old| wilson_bound(old, 2.0))
        .fold(unseen, f64::max)
}

/// One end of Wilson's interval for the true share, `z` standard deviations from what was seen.
pub(super) fn wilson_bound(tally: Tally, z: f64) -> f64 {
    let failed = tally.failed as f64;
    let total = tally.total.max(tally.failed) as f64;
    let spread = (failed * (total - failed) / total + z * z / 4.0).sqrt();
    (failed + z * z / 2.0 + z * spread) / (total + z * z)
}

fn share(Tally { total, failed }: Tally) -> String {
    format!("{failed} of {total} ({:.1}%)", 100.0 * failed as f64 / total as f64)
}

#[cfg(test)]
mod tests {
    use weavelet_wire::operator::rollout::Served;

    use super::*;

    fn requests(failed: u64, total: u64) -> Figures {
        Figures { requests: Tally { total, failed }, ..Figures::default() }
    }

    fn calls(methods: &[(&str, u64, u64)]) -> Figures {
        let calls =
            methods.iter().map(|&(name, failed, total)| (name.to_owned(), Tally { total, failed }));
        Figures { calls: calls.collect(), ..Figures::default() }
    }

    fn verdict(old: &[Figures], new: &Figures) -> Option<String> {
        Gate { old, max_error_percent: 5.0 }.verdict(new, &Figures::default())
    }

    #[test]
    fn a_release_that_only_fails_is_known_by_a_handful_of_requests() {
        let old = [requests(0, 1000)];
        assert_eq!(verdict(&old, &requests(4, 4)), None);
        assert_eq!(
            verdict(&old, &requests(5, 5)).unwrap(),
            "5 of 5 (100.0%) requests failed or got a 5xx status; the old release had 0 of 1000 (0.0%), and `max_error_percent` is 5"
        );
        assert!(
            verdict(&[], &requests(12, 12)).is_some()
                && verdict(&[], &requests(400, 1000)).is_none()
        );
    }

    #[test]
    fn an_outage_that_began_under_the_old_release_is_not_held_against_the_new() {
        assert_eq!(verdict(&[requests(50, 100_000), requests(50, 50)], &requests(900, 900)), None);
    }

    #[test]
    fn a_release_that_turns_bad_late_is_not_saved_by_its_good_start() {
        let gate = Gate { old: &[requests(0, 1000)], max_error_percent: 5.0 };
        assert!(gate.verdict(&requests(30, 50_000), &requests(30, 60)).is_some());
    }

    #[test]
    fn a_quiet_listener_that_fails_is_not_hidden_by_a_busy_one() {
        let with_api = |failed, total| {
            let api = Served { requests: Tally { total, failed }, ..Served::default() };
            Figures { listeners: [("api".to_owned(), api)].into(), ..requests(failed, 10_000) }
        };
        let old = [with_api(0, 500)];
        assert!(verdict(&old, &with_api(30, 30)).unwrap().contains("requests to `api` failed"));
        assert_eq!(verdict(&old, &with_api(1, 30)), None);
    }

    #[test]
    fn calls_are_compared_method_by_method() {
        let old = [calls(&[("A.find", 90, 100), ("A.get", 0, 10_000)])];
        assert_eq!(verdict(&old, &calls(&[("A.find", 900, 1000), ("A.new", 50, 50)])), None);
        let broken = calls(&[("A.find", 9, 10), ("A.get", 40, 40)]);
        assert!(verdict(&old, &broken).unwrap().starts_with("40 of 40 (100.0%) calls to `A.get`"));
        let old = [calls(&[("A.buy", 0, 300), ("A.get", 0, 10_000)])];
        assert!(verdict(&old, &calls(&[("A.buy", 30, 30), ("A.get", 0, 1000)])).is_some());
    }

    /// The verdict is asked for after every request, as a guard on a quiet site would.
    #[test]
    fn a_release_as_good_as_the_old_passes_and_a_worse_one_does_not() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut is_turned_away = |old_share: f64, new_share: f64, old_total: u64| {
            let old = [requests(
                (0..old_total).filter(|_| random.f64() < old_share).count() as u64,
                old_total,
            )];
            let mut failed = 0;
            (1..=500).any(|total| {
                failed += u64::from(random.f64() < new_share);
                verdict(&old, &requests(failed, total)).is_some()
            })
        };
        for (share, old_total) in [(0.01, 20), (0.1, 50), (0.3, 200), (0.5, 2000), (0.9, 10)] {
            let alarms = (0..200).filter(|_| is_turned_away(share, share, old_total)).count();
            assert!(alarms <= 1, "{alarms} false alarms in 200 at {share}");
        }
        assert!((0..200).all(|_| is_turned_away(0.01, 0.25, 1000)));
    }
}
