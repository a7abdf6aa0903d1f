//! Metrics since the node's start, or since the last export.

use std::collections::HashMap;
use std::time::SystemTime;

use weavelet_wire::operator::telemetry::{Family, Kind, Value};

/// The values of counters and histograms, by name and labels.
type Totals = HashMap<(String, Vec<(String, String)>), Value>;

/// What one export says.
pub(super) struct Report {
    pub(super) families: Vec<Family>,
    pub(super) period: [SystemTime; 2],
    pub(super) is_delta: bool,
}

/// What the collector has been told.
pub(super) struct Baseline {
    is_delta: bool,
    told: (SystemTime, Totals),
    /// The same after the last report, if that arrives.
    offered: Option<(SystemTime, Totals)>,
}

impl Baseline {
    pub(super) fn new(is_delta: bool) -> Self {
        Self { is_delta, told: (SystemTime::now(), Totals::new()), offered: None }
    }

    pub(super) fn report(&mut self, mut families: Vec<Family>) -> Report {
        let now = SystemTime::now();
        let mut totals = Totals::new();
        for family in
            families.iter_mut().filter(|family| self.is_delta && family.kind != Kind::Gauge)
        {
            for series in &mut family.series {
                let key = (family.name.clone(), series.labels.clone());
                let total = series.value.clone();
                self.told.1.get(&key).inspect(|told| subtract(&mut series.value, told));
                totals.insert(key, total);
            }
        }
        self.offered = self.is_delta.then_some((now, totals));
        Report { families, period: [self.told.0, now], is_delta: self.is_delta }
    }

    /// Notes that the last report will not be made again.
    pub(super) fn advance(&mut self) {
        if let Some(offered) = self.offered.take() {
            self.told = offered;
        }
    }
}

fn subtract(value: &mut Value, told: &Value) {
    match (value, told) {
        (Value::Number(number), Value::Number(told)) => *number -= told,
        (
            Value::Histogram { counts, sum, .. },
            Value::Histogram { counts: told, sum: told_sum, .. },
        ) => {
            counts
                .iter_mut()
                .zip(told)
                .for_each(|(count, told)| *count = count.saturating_sub(*told));
            *sum -= told_sum;
        }
        _ => {}
    }
}
