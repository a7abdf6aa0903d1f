//! How one method has fared on one replica, beside the other replicas.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::{Ending, Sample, Symptom};

/// A call is slow if it takes this many times as long as on the others…
const SLOW_FACTOR: u32 = 4;
/// …and this much longer still.
const SLOW_MARGIN: Duration = Duration::from_millis(50);
/// A replica's latency counts in the choice for this long. Then it is tried again.
const LATENCY_MEMORY: Duration = Duration::from_secs(1);
/// How long calls avoid a replica after a bad outcome: twice the time that was lost, within these.
const SHUN: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];
/// The log of how much likelier it must be that a replica is sick than that it is like the others.
/// Beside fellows that never fail, that takes six bad outcomes.
const PROOF: f64 = 20.0;
const REMEMBERED_KEYS: usize = 16;
/// If several keys fail and none has gone well for this long, the keys are not to blame.
const TOTAL_FAILURE: Duration = Duration::from_secs(1);

/// A replica's caches count as full once so many routed calls in a row have been quick.
const WARM_AFTER: u32 = 100;
const MOST_MISSES: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Evidence {
    /// How many routed calls in a row have been quick, up to [`WARM_AFTER`].
    quick_run: u32,
    /// Until then, the keys that have been slow, each with when that call ended.
    misses: HashMap<u64, Instant>,
    /// A moving average, with the time of its last sample.
    latency: Option<(Duration, Instant)>,
    /// The share of bad outcomes: of the last few, and of the last hundred or so.
    bad_shares: [f64; 2],
    shunned_until: Option<Instant>,
    /// A running sum of how unlikely its outcomes are for a replica like the others (CUSUM).
    suspicion: f64,
    outcomes: u64,
    /// When the latest call that went well began.
    last_good: Option<Instant>,
    /// How many outcomes the others had had when the suspicion last rose.
    compared_at: u64,
    /// A key that fails on every replica is seen to fail only on its own, so each counts once.
    bad_keys: VecDeque<u64>,
}

/// The same method on the other replicas.
#[derive(Default)]
pub(super) struct Fellows {
    latency: Option<Duration>,
    bad_share: f64,
    outcomes: u64,
}

impl Fellows {
    pub(super) fn of<'a>(all: impl Iterator<Item = &'a Evidence>) -> Self {
        let mut fellows = Self::default();
        let mut count = 0.0;
        for evidence in all.filter(|evidence| evidence.outcomes > 0) {
            let latency = evidence.latency.map(|(latency, _)| latency);
            fellows.latency = fellows.latency.into_iter().chain(latency).min();
            fellows.bad_share += evidence.bad_shares[0].max(evidence.bad_shares[1]);
            fellows.outcomes += evidence.outcomes;
            count += 1.0;
        }
        Self { bad_share: fellows.bad_share / f64::max(count, 1.0), ..fellows }
    }

    pub(super) fn fail_too(&self) -> bool {
        self.bad_share > 0.5
    }

    /// What is bad about an outcome, if anything is.
    pub(super) fn find_symptom(&self, sample: &Sample) -> Option<Symptom> {
        let method = sample.demand.method;
        let took = sample.ended - sample.began;
        match (sample.ending, self.latency) {
            (Ending::Refused, _) => None,
            (Ending::Overdue, _) => Some(Symptom::Silent { method }),
            (Ending::Failed, _) => Some(Symptom::Failing { method }),
            (_, Some(usual)) if took > usual * SLOW_FACTOR + SLOW_MARGIN => {
                Some(Symptom::Slow { method, took, usual })
            }
            _ => None,
        }
    }
}

impl Evidence {
    pub(super) fn recent_latency(&self, now: Instant) -> Option<Duration> {
        self.latency.filter(|&(_, at)| now - at < LATENCY_MEMORY).map(|(latency, _)| latency)
    }

    /// 1 for any replica that is about as fast as the fastest, so that all of those share the calls.
    pub(super) fn slowness(&self, fastest: Option<Duration>, now: Instant) -> f64 {
        let Some((own, fastest)) = self.recent_latency(now).zip(fastest) else { return 1.0 };
        own.div_duration_f64(2 * fastest + Duration::from_millis(5)).max(1.0)
    }

    pub(super) fn is_shunned(&self, now: Instant) -> bool {
        self.shunned_until.is_some_and(|until| now < until)
    }

    /// How much more a call costs here while it is shunned. A caller whose calls fail at once would
    /// otherwise keep to the idlest replica, and only that one would be seen to fail.
    pub(super) fn penalty(&self, now: Instant) -> f64 {
        if self.is_shunned(now) { 1.0 + self.suspicion } else { 1.0 }
    }

    /// Takes in a call that was slow or not, and returns whether it may only have missed a cache. A new
    /// replica is slow once for each of its keys, and gets faster only if it keeps them.
    pub(super) fn is_first_miss(&mut self, sample: &Sample, is_slow: bool) -> bool {
        let Some(key) = sample.demand.key.filter(|_| self.quick_run < WARM_AFTER) else {
            return false;
        };
        self.quick_run = if is_slow { 0 } else { self.quick_run + 1 };
        if self.quick_run == WARM_AFTER || self.misses.len() == MOST_MISSES {
            self.misses = HashMap::new();
        }
        if !is_slow {
            self.misses.remove(&key);
            return false;
        }
        sample.began < *self.misses.entry(key).or_insert(sample.ended)
    }

    /// Returns whether the replica is now proved to be an outlier.
    pub(super) fn add(&mut self, sample: &Sample, is_bad: bool, fellows: &Fellows) -> bool {
        let took = sample.ended - sample.began;
        let now = sample.ended;
        self.add_latency(sample.ending, took, now);
        if is_bad || sample.ending == Ending::Refused {
            // An outlier is still here if too many are ejected already.
            let least = if self.suspicion > PROOF { 10 * SHUN[0] } else { SHUN[0] };
            self.shunned_until = Some(now + (2 * took).clamp(least, SHUN[1]));
        }
        if !is_bad && sample.ending != Ending::Succeeded {
            return false;
        }
        self.outcomes += 1;
        for (share, weight) in self.bad_shares.iter_mut().zip([0.3, 0.02]) {
            *share += weight * (f64::from(u8::from(is_bad)) - *share);
        }
        // Slow calls end after the quick ones that began with them, and so only seem to be a run.
        let is_overtaken = self.last_good > Some(sample.began);
        // A sick replica is taken to fail half of what the others do not.
        if !is_bad {
            self.suspicion = (self.suspicion - f64::ln(2.0)).clamp(0.0, PROOF);
            self.last_good = self.last_good.max(Some(sample.began));
        } else if !is_overtaken && fellows.outcomes != self.compared_at && self.key_counts(sample) {
            // Replies come in batches, so a run of them with no news from the others counts once.
            self.compared_at = fellows.outcomes;
            let usual = fellows.bad_share.max(0.01);
            self.suspicion += f64::ln((1.0 + usual) / 2.0 / usual);
        }
        self.suspicion > PROOF
    }

    /// A quick failure must not look like speed, and a call that was given up took at least so long.
    fn add_latency(&mut self, ending: Ending, took: Duration, now: Instant) {
        let known = self.latency.map(|(latency, _)| latency);
        let is_telling = match ending {
            Ending::Succeeded => true,
            Ending::Overdue | Ending::Cancelled => known.is_none_or(|known| took > known),
            Ending::Failed | Ending::Refused => false,
        };
        if is_telling {
            let recent = self.recent_latency(now);
            self.latency = Some((recent.map_or(took, |recent| (recent * 7 + took) / 8), now));
        }
    }

    fn key_counts(&mut self, sample: &Sample) -> bool {
        let Some(key) = sample.demand.key else { return true };
        let is_new = !self.bad_keys.contains(&key);
        if is_new {
            self.bad_keys.truncate(REMEMBERED_KEYS - 1);
            self.bad_keys.push_front(key);
        }
        // A replica with few keys could otherwise never be proved sick.
        let has_stopped = self.last_good.is_some_and(|good| sample.ended - good > TOTAL_FAILURE);
        is_new || has_stopped && self.bad_keys.len() > 1
    }
}
