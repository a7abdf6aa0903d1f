//! The value of one series.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use weavelet_wire::operator::telemetry::Value;

pub(super) trait Cell: Send + Sync + 'static {
    fn new(bounds: &'static [f64]) -> Self;

    fn value(&self) -> Value;
}

/// A float that stays finite.
#[derive(Debug, Default)]
struct Float(AtomicU64);

impl Float {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    #[inline]
    fn add(&self, amount: f64) {
        let sum = |bits| {
            Some(f64::from_bits(bits) + amount).filter(|sum| sum.is_finite()).map(f64::to_bits)
        };
        let _ = self.0.fetch_update(Relaxed, Relaxed, sum);
    }
}

/// One series of a [`Counter`](super::Counter).
#[derive(Debug, Default)]
pub struct CounterCell(Float);

impl CounterCell {
    /// Adds 1.
    #[inline]
    pub fn inc(&self) {
        self.0.add(1.0);
    }

    /// Adds `amount`, unless it is negative.
    pub fn add(&self, amount: f64) {
        self.0.add(amount.max(0.0));
    }

    /// The present value.
    pub fn get(&self) -> f64 {
        self.0.get()
    }
}

impl Cell for CounterCell {
    fn new(_: &'static [f64]) -> Self {
        Self::default()
    }

    fn value(&self) -> Value {
        Value::Number(self.get())
    }
}

/// One series of a [`Gauge`](super::Gauge).
#[derive(Debug, Default)]
pub struct GaugeCell(Float);

impl GaugeCell {
    /// Sets the value.
    pub fn set(&self, value: f64) {
        if value.is_finite() {
            self.0.0.store(value.to_bits(), Relaxed);
        }
    }

    /// Adds `amount`, which may be negative.
    pub fn add(&self, amount: f64) {
        self.0.add(amount);
    }

    /// The present value.
    pub fn get(&self) -> f64 {
        self.0.get()
    }
}

impl Cell for GaugeCell {
    fn new(_: &'static [f64]) -> Self {
        Self::default()
    }

    fn value(&self) -> Value {
        Value::Number(self.get())
    }
}

/// One series of a [`Histogram`](super::Histogram).
#[derive(Debug)]
pub struct HistogramCell {
    bounds: &'static [f64],
    counts: Box<[AtomicU64]>,
    sum: Float,
    /// More of `sum`, in thousandths. Adding to an integer needs no loop.
    thousandths: AtomicU64,
}

impl HistogramCell {
    /// Counts one value.
    #[inline]
    pub fn observe(&self, value: f64) {
        if value.is_finite() {
            let bucket =
                self.bounds.iter().position(|&bound| value <= bound).unwrap_or(self.bounds.len());
            self.counts[bucket].fetch_add(1, Relaxed);
            self.sum.add(value);
        }
    }

    /// Counts a time in microseconds, in a histogram with the default buckets. The usual time of a
    /// local call is spared all floating-point work.
    #[inline]
    pub(crate) fn observe_nanos(&self, nanos: u64) {
        if nanos <= 1000 {
            self.counts[0].fetch_add(1, Relaxed);
            self.thousandths.fetch_add(nanos, Relaxed);
        } else {
            self.observe(nanos as f64 * 1e-3);
        }
    }
}

impl Cell for HistogramCell {
    fn new(bounds: &'static [f64]) -> Self {
        Self {
            bounds,
            counts: (0..=bounds.len()).map(|_| AtomicU64::new(0)).collect(),
            sum: Float::default(),
            thousandths: AtomicU64::new(0),
        }
    }

    fn value(&self) -> Value {
        let counts = self.counts.iter().map(|count| count.load(Relaxed)).collect();
        let sum = self.sum.get() + self.thousandths.load(Relaxed) as f64 * 1e-3;
        Value::Histogram { bounds: self.bounds.to_vec(), counts, sum }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_in_nanoseconds_count_as_their_microseconds() {
        let [exact, quick] =
            [(); 2].map(|()| HistogramCell::new(crate::telemetry::metrics::DEFAULT_BUCKETS));
        for nanos in [250u32, 1000, 1500, 4000] {
            exact.observe(f64::from(nanos) / 1000.0);
            quick.observe_nanos(nanos.into());
        }
        assert_eq!(format!("{:?}", quick.value()), format!("{:?}", exact.value()));
    }
}
