//! Which replica takes a call.
//!
//! A replica is judged only beside its fellows, method by method, since a method's errors and its
//! time may be normal. A bad outcome steers calls away from it for a moment. If bad outcomes keep
//! coming there and not elsewhere, it is ejected until a probe goes well.

mod ejection;
mod evidence;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use weavelet_wire::peer::handshake::State;

use ejection::Ejection;
use evidence::{Evidence, Fellows};

pub(crate) use ejection::Symptom;
pub(crate) use weavelet_wire::peer::routing::RoutingId;
pub(crate) use weavelet_wire::transport::resolve::Preference;

/// How long the share of a new or returning replica takes to grow from a tenth to the whole.
const WARM_UP: Duration = Duration::from_secs(3);
/// Replicas that join this close together are equally cold.
const TOGETHER: Duration = Duration::from_secs(1);

/// What the caller knows of a replica at this moment.
#[derive(Clone, Copy)]
pub(crate) struct Candidate {
    /// Its incarnation.
    pub(crate) replica: u64,
    pub(crate) state: State,
    /// How many of this node's calls it has not answered.
    pub(crate) load: usize,
    pub(crate) id: RoutingId,
    pub(crate) preference: Preference,
}

/// What the choice knows of a call.
#[derive(Clone, Copy)]
pub(crate) struct Demand {
    pub(crate) method: usize,
    pub(crate) key: Option<u64>,
    /// A replica that has refused this call, and so comes after the others that are in its state.
    pub(crate) avoid: Option<u64>,
}

/// One attempt at a call.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) replica: u64,
    pub(crate) demand: Demand,
    pub(crate) began: Instant,
    pub(crate) ended: Instant,
    pub(crate) ending: Ending,
}

/// How an attempt has ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Succeeded,
    /// With an error of any kind.
    Failed,
    /// The replica did not start it.
    Refused,
    /// Its deadline passed.
    Overdue,
    /// Its caller went away first.
    Cancelled,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Change {
    Ejected(Symptom),
    Returned,
}

/// What one caller has learned of the replicas of one component.
pub(crate) struct Balancer {
    methods: usize,
    records: BTreeMap<u64, Record>,
}

struct Record {
    joined: Instant,
    /// Since when it warms up, if others were there before it.
    cold_since: Option<Instant>,
    methods: Vec<Evidence>,
    ejection: Ejection,
}

impl Balancer {
    pub(crate) fn new(methods: usize) -> Self {
        Self { methods, records: BTreeMap::new() }
    }

    /// Does nothing for a replica that it knows.
    pub(crate) fn join(&mut self, replica: u64, now: Instant) {
        let is_late = self.records.values().any(|other| now - other.joined > TOGETHER);
        self.records.entry(replica).or_insert_with(|| Record {
            joined: now,
            cold_since: is_late.then_some(now),
            methods: vec![Evidence::default(); self.methods],
            ejection: Ejection::default(),
        });
    }

    pub(crate) fn leave(&mut self, replica: u64) {
        self.records.remove(&replica);
    }

    pub(crate) fn ejected(&self) -> impl Iterator<Item = (u64, Symptom)> {
        self.records
            .iter()
            .filter_map(|(&replica, record)| Some((replica, record.ejection.symptom()?)))
    }

    /// Whether samples can change anything. A lone replica has nobody to be compared with.
    pub(crate) fn wants_samples(&self) -> bool {
        self.records.len() > 1 || self.ejected().next().is_some()
    }

    /// The index of the replica to call, among those in the best state that are not ejected, and then
    /// of the first priority.
    ///
    /// With a key, it is the replica that ranks first for that key. Otherwise it is the one whose
    /// load and latency promise the earliest answer.
    pub(crate) fn choose(
        &mut self,
        mut candidates: impl Iterator<Item = Candidate>,
        demand: Demand,
        now: Instant,
        mut random: impl FnMut() -> f64,
    ) -> Option<usize> {
        let Demand { method, key, avoid } = demand;
        if !self.wants_samples() {
            return candidates.position(|candidate| {
                candidate.state.takes_calls() && self.records.contains_key(&candidate.replica)
            });
        }
        let fastest = self
            .records
            .values()
            .filter_map(|record| record.methods[method].recent_latency(now))
            .min();
        let rank =
            |(index, Candidate { replica, state, load, id, preference }): (usize, Candidate)| {
                let record = self.records.get(&replica).filter(|_| state.takes_calls())?;
                let evidence = &record.methods[method];
                let is_probe = record.ejection.wants_probe(method, now);
                let order = match key {
                    Some(key) => id.rank(key),
                    None if is_probe => (0, 0),
                    None => {
                        let is_shunned = evidence.is_shunned(now) || record.warmth(now) < random();
                        let weight = f64::from(preference.weight);
                        let cost = (load as f64 / weight + 1.0)
                            * evidence.slowness(fastest, now)
                            * evidence.penalty(now);
                        // Each wins a tie in proportion to its weight.
                        let lot = if weight < 1.0 {
                            1.0 - random().powf(weight.recip())
                        } else {
                            random()
                        };
                        // Positive floats are in the order of their bits.
                        (1 + u64::from(is_shunned), (cost + lot / 2.0).to_bits())
                    }
                };
                let is_out = record.ejection.symptom().is_some() && !is_probe;
                Some((
                    (state as u8, is_out, preference.priority, avoid == Some(replica), order),
                    index,
                    replica,
                ))
            };
        let (_, index, replica) = candidates.enumerate().filter_map(rank).min()?;
        self.records.get_mut(&replica)?.ejection.note_call(method, now);
        Some(index)
    }

    pub(crate) fn record(&mut self, sample: &Sample) -> Option<Change> {
        let method = sample.demand.method;
        let now = sample.ended;
        let others = self.records.iter().filter(|&(&replica, record)| {
            replica != sample.replica && record.ejection.symptom().is_none()
        });
        let fellows = Fellows::of(others.map(|(_, record)| &record.methods[method]));
        // So many are kept that those which stay are not swamped.
        let may_eject = self.ejected().count() < self.records.len() / 2;
        let record = self.records.get_mut(&sample.replica)?;
        let mut symptom = fellows.find_symptom(sample);
        let is_slow = matches!(symptom, Some(Symptom::Slow { .. }));
        if (is_slow || sample.ending == Ending::Succeeded)
            && record.methods[method].is_first_miss(sample, is_slow)
        {
            // It says nothing either way, but an ejected replica must get its chance.
            record.ejection.symptom()?;
            symptom = None;
        }
        if record.ejection.symptom().is_some() {
            let is_well = sample.ending == Ending::Succeeded && symptom.is_none();
            record.ejection.note_probe(sample, is_well, fellows.fail_too()).then_some(())?;
            record.methods.fill(Evidence::default());
            record.cold_since = Some(now);
            return Some(Change::Returned);
        }
        let is_outlier = record.methods[method].add(sample, symptom.is_some(), &fellows);
        let symptom = symptom.filter(|_| is_outlier && may_eject)?;
        record.ejection.eject(symptom, now);
        Some(Change::Ejected(symptom))
    }
}

impl Record {
    /// The share of the calls for which it is considered at all.
    fn warmth(&self, now: Instant) -> f64 {
        self.cold_since.map_or(1.0, |since| 0.1 + 0.9 * (now - since).div_duration_f64(WARM_UP))
    }
}
