//! From counters that only rise to rates and percentiles over the last few seconds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde_json::{Value as Json, json};
use weavelet_wire::operator::telemetry::Value;

use crate::fleet::traffic::{Process, Reading, Traffic};

const WINDOW: Duration = Duration::from_secs(10);

/// The calling replica's incarnation, then its node, the caller, the component and the method.
type Key = [String; 5];

#[derive(Clone, Default)]
struct Tally {
    errors: f64,
    buckets: Vec<u64>,
}

#[derive(Default)]
pub(super) struct Rates {
    /// Oldest first.
    readings: VecDeque<(Reading, BTreeMap<Key, Tally>)>,
    bounds: Vec<f64>,
}

impl Rates {
    pub(super) fn record(&mut self, taken: Reading) {
        let mut reading = BTreeMap::<Key, Tally>::new();
        for (incarnation, Process { node, metrics: families, .. }) in &taken.processes {
            for (name, series) in families
                .iter()
                .flat_map(|family| family.series.iter().map(move |series| (&*family.name, series)))
            {
                let key = || {
                    [
                        incarnation,
                        node,
                        series.label("caller"),
                        series.label("component"),
                        series.label("method"),
                    ]
                    .map(str::to_owned)
                };
                match (name, &series.value) {
                    ("serviceweaver_method_error_count", Value::Number(errors)) => {
                        reading.entry(key()).or_default().errors = *errors
                    }
                    (
                        "serviceweaver_method_latency_micros",
                        Value::Histogram { bounds, counts, .. },
                    ) => {
                        reading.entry(key()).or_default().buckets.clone_from(counts);
                        self.bounds.clone_from(bounds);
                    }
                    _ => {}
                }
            }
        }
        let now = taken.at;
        self.readings.push_back((taken, reading));
        while self.readings.len() > 2 && now - self.readings[0].0.at > WINDOW {
            self.readings.pop_front();
        }
    }

    /// What each group of keys has added within the window, and how many seconds that spans.
    fn grouped<G: Ord>(&self, group: impl Fn(&Key) -> G) -> (BTreeMap<G, Tally>, f64) {
        let mut groups = BTreeMap::<G, Tally>::new();
        for ((_, before), (_, after)) in self.readings.iter().zip(self.readings.iter().skip(1)) {
            for (key, old, new) in
                after.iter().filter_map(|(key, new)| Some((key, before.get(key)?, new)))
            {
                let sum = groups.entry(group(key)).or_default();
                sum.errors += new.errors - old.errors;
                sum.buckets.resize(new.buckets.len().max(sum.buckets.len()), 0);
                for (sum, (new, old)) in
                    sum.buckets.iter_mut().zip(new.buckets.iter().zip(&old.buckets))
                {
                    *sum += new.saturating_sub(*old);
                }
            }
        }
        let span = self
            .readings
            .front()
            .zip(self.readings.back())
            .map_or(0.0, |(first, last)| (last.0.at - first.0.at).as_secs_f64());
        (groups, span.max(1e-3))
    }

    pub(super) fn by_edge(&self) -> Vec<Json> {
        let (groups, seconds) = self.grouped(|key| key[1..4].to_vec());
        let edge = |(key, tally): (Vec<String>, Tally)| json!({ "node": key[0], "caller": key[1], "component": key[2], "rate": tally.calls() / seconds, "errors": tally.errors / seconds });
        groups.into_iter().map(edge).collect()
    }

    /// What the remote edges cost, as `weaver advise` has it.
    pub(super) fn costs(&self) -> Vec<Json> {
        let Some((first, last)) = self.readings.front().zip(self.readings.back()) else {
            return Vec::new();
        };
        let traffic = Traffic::between(&first.0, &last.0);
        let costs = traffic.remote().map(|flow| {
            let mut json = json!(flow);
            json["percent"] = traffic.percent(flow.cores).into();
            json
        });
        costs.collect()
    }

    pub(super) fn by_method(&self) -> Vec<Json> {
        let (groups, seconds) = self.grouped(|key| key[3..].join("."));
        let method = |(name, tally): (String, Tally)| {
            let micros = [0.5, 0.9, 0.99].map(|quantile| tally.quantile(quantile, &self.bounds));
            json!({ "name": name, "rate": tally.calls() / seconds, "errors": tally.errors / seconds, "micros": micros })
        };
        groups.into_iter().map(method).collect()
    }
}

impl Tally {
    fn calls(&self) -> f64 {
        self.buckets.iter().sum::<u64>() as f64
    }

    /// Taking the values in a bucket to be spread evenly, as Prometheus does.
    fn quantile(&self, quantile: f64, bounds: &[f64]) -> Option<f64> {
        let mut rank = quantile * self.calls();
        let mut lower = 0.0;
        for (index, &count) in self.buckets.iter().enumerate() {
            let upper = bounds.get(index).copied().unwrap_or(lower);
            let count = count as f64;
            if count > 0.0 && rank <= count {
                return Some(lower + (upper - lower) * rank / count);
            }
            (rank, lower) = (rank - count, upper);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_quantile_is_found_within_its_bucket() {
        let tally = super::Tally { errors: 0.0, buckets: vec![0, 8, 1, 1] };
        assert_eq!(
            [0.4, 0.9, 1.0].map(|quantile| tally.quantile(quantile, &[10.0, 20.0, 50.0])),
            [Some(15.0), Some(50.0), Some(50.0)]
        );
    }
}
