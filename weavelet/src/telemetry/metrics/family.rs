//! The series of one metric, and the list of all metrics.

use std::collections::HashMap;
use std::sync::OnceLock;

use parking_lot::{Mutex, RwLock};
use weavelet_wire::operator::telemetry::{self, Kind, Series, Value};

use super::cells::Cell;
use super::{DEFAULT_BUCKETS, process};

const MAX_SERIES: usize = 2000;
const MAX_VALUE: usize = 256;
/// Ends each value in a key. UTF-8 never holds it.
const END: u8 = 0xff;

static ALL: Mutex<Vec<&'static dyn Registered>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Spec {
    pub(super) name: &'static str,
    help: &'static str,
    kind: Kind,
    labels: &'static [&'static str],
    pub(super) bounds: &'static [f64],
    /// The name and help of a counter that shows a histogram's count.
    pub(super) count: Option<(&'static str, &'static str)>,
}

pub(super) struct Family<C: 'static> {
    pub(super) spec: Spec,
    table: OnceLock<&'static Table<C>>,
    only: OnceLock<&'static C>,
}

/// Series are never removed, so they are leaked, and a handle to one is a plain reference.
struct Table<C: 'static> {
    spec: Spec,
    series: RwLock<HashMap<Box<[u8]>, &'static C>>,
}

trait Registered: std::any::Any + Send + Sync {
    fn spec(&self) -> &Spec;

    fn series(&self) -> Vec<Series>;
}

impl<C: Cell> Family<C> {
    pub(super) const fn new(
        name: &'static str,
        help: &'static str,
        kind: Kind,
        labels: &'static [&'static str],
    ) -> Self {
        let bytes = name.as_bytes();
        let mut i = 0;
        while i < bytes.len()
            && (bytes[i].is_ascii_alphanumeric() || bytes[i] == b'_' || bytes[i] == b':')
        {
            i += 1;
        }
        assert!(
            i > 0 && i == bytes.len() && !bytes[0].is_ascii_digit(),
            "a metric's name is ASCII letters, digits and `_`, and starts with no digit"
        );
        let spec = Spec { name, help, kind, labels, bounds: DEFAULT_BUCKETS, count: None };
        Self { spec, table: OnceLock::new(), only: OnceLock::new() }
    }

    #[inline]
    pub(super) fn only(&self) -> &'static C {
        self.only.get_or_init(|| self.series(|_| ()))
    }

    pub(super) fn series(&self, values: impl FnOnce(&mut dyn FnMut(&str))) -> &'static C {
        let table = self.table.get_or_init(|| register(self.spec));
        let mut key = Vec::with_capacity(64);
        values(&mut |value| {
            key.extend_from_slice(&value.as_bytes()[..value.floor_char_boundary(MAX_VALUE)]);
            key.push(END);
        });
        if let Some(cell) = table.series.read().get(&key[..]) {
            return cell;
        }
        let mut series = table.series.write();
        if series.len() >= MAX_SERIES && !series.contains_key(&key[..]) {
            key = [&b"_overflow"[..], &[END]].concat().repeat(self.spec.labels.len());
        }
        series.entry(key.into()).or_insert_with(|| Box::leak(Box::new(C::new(self.spec.bounds))))
    }
}

/// Two declarations that agree are one metric. Of two that clash, the later is not shown.
fn register<C: Cell>(spec: Spec) -> &'static Table<C> {
    let mut all = ALL.lock();
    let namesake = all.iter().copied().find(|other| other.spec().name == spec.name);
    let twin = namesake.filter(|other| Spec { help: spec.help, ..*other.spec() } == spec);
    if let Some(table) = twin.and_then(|twin| (twin as &dyn std::any::Any).downcast_ref()) {
        return table;
    }
    let table = &*Box::leak(Box::new(Table { spec, series: RwLock::default() }));
    if namesake.is_none() {
        all.push(table);
    } else {
        drop(all);
        tracing::error!(
            "two different metrics are called `{}`; only the first is shown",
            spec.name
        );
    }
    table
}

impl<C: Cell> Registered for Table<C> {
    fn spec(&self) -> &Spec {
        &self.spec
    }

    fn series(&self) -> Vec<Series> {
        let cells: Vec<(Box<[u8]>, &C)> =
            self.series.read().iter().map(|(key, cell)| (key.clone(), *cell)).collect();
        labelled(&self.spec, cells.into_iter().map(|(key, cell)| (key, cell.value())).collect())
    }
}

/// In the order of their keys.
fn labelled(spec: &Spec, mut values: Vec<(Box<[u8]>, Value)>) -> Vec<Series> {
    values.sort_by(|a, b| a.0.cmp(&b.0));
    let series = |(key, value): (Box<[u8]>, Value)| {
        let texts =
            key.split(|&byte| byte == END).map(|text| String::from_utf8_lossy(text).into_owned());
        Series {
            labels: spec.labels.iter().map(|&name| name.to_owned()).zip(texts).collect(),
            value,
        }
    };
    values.into_iter().map(series).collect()
}

/// The present value of every metric, by name.
pub(crate) fn snapshot() -> Vec<telemetry::Family> {
    let family = |name: &str, help: &str, kind, series| telemetry::Family {
        name: name.to_owned(),
        help: help.to_owned(),
        kind,
        series,
    };
    let mut families = process::figures();
    let all = ALL.lock().clone();
    for table in all {
        let spec = table.spec();
        let series = table.series();
        if let Some((name, help)) = spec.count {
            let count = |Series { labels, value }: &Series| {
                let total = if let Value::Histogram { counts, .. } = value {
                    counts.iter().sum()
                } else {
                    0
                };
                Series { labels: labels.clone(), value: Value::Number(total as f64) }
            };
            families.push(family(name, help, Kind::Counter, series.iter().map(count).collect()));
        }
        families.push(family(spec.name, spec.help, spec.kind, series));
    }
    families.sort_by(|a, b| a.name.cmp(&b.name));
    families.dedup_by(|a, b| a.name == b.name);
    families
}
