//! Counters, gauges and histograms, with labels that the compiler checks.
//!
//! ```
//! use weavelet::metrics::{Counter, Histogram, LabelValue, Labels};
//!
//! #[derive(LabelValue)]
//! enum Payment { Card, GiftVoucher }
//!
//! #[derive(Labels)]
//! struct Order {
//!     payment: Payment,
//!     #[weavelet(name = "country_code")]
//!     country: &'static str,
//! }
//!
//! static ORDERS: Counter<Order> = Counter::new("shop_orders", "Orders placed.");
//! static ITEMS: Histogram = Histogram::new("shop_order_items", "Items in an order.");
//!
//! ORDERS.with(&Order { payment: Payment::GiftVoucher, country: "NL" }).inc();
//! ITEMS.observe(3.0);
//! ```
//!
//! A name that Prometheus would not take is a compile error:
//!
//! ```compile_fail,E0080
//! static BAD: weavelet::metrics::Counter = weavelet::metrics::Counter::new("no spaces", "");
//! ```
//!
//! A metric appears once it has been touched: on `/metrics`, in `weaver metrics` and over OTLP. No
//! update panics or waits. A value that makes no sense, such as NaN, is ignored.
//!
//! A metric keeps up to 2,000 sets of labels, each value cut to 256 bytes. Updates under further
//! sets all go to one series whose labels read `_overflow`.

mod cells;
mod family;
mod labels;
mod process;
mod readers;

use std::ops::Deref;

use weavelet_wire::operator::telemetry::Kind;

use family::Family;

pub use cells::{CounterCell, GaugeCell, HistogramCell};
pub(crate) use family::snapshot;
pub use labels::{LabelValue, Labels};
pub(crate) use process::resident_bytes;
pub(crate) use readers::scrape;
/// Makes an enum's variants the values of a label, in snake case or as `#[weavelet(name = "…")]` says.
pub use weavelet_macros::LabelValue;
/// Makes a struct's fields the labels of a metric. `#[weavelet(name = "…")]` renames one.
pub use weavelet_macros::Labels;

/// 1, 2, 5, 10, 20, 50 and so on, up to 100 million.
pub const DEFAULT_BUCKETS: &[f64] = &[
    1e0, 2e0, 5e0, 1e1, 2e1, 5e1, 1e2, 2e2, 5e2, 1e3, 2e3, 5e3, 1e4, 2e4, 5e4, 1e5, 2e5, 5e5, 1e6,
    2e6, 5e6, 1e7, 2e7, 5e7, 1e8,
];

macro_rules! metric {
    ($(#[$doc:meta])* $name:ident, $cell:ident) => {
        $(#[$doc])*
        ///
        /// Declare it as a `static`. With no labels it derefs to its one series.
        pub struct $name<L = ()>(Family<$cell>, std::marker::PhantomData<fn(L)>);

        impl<L: Labels> $name<L> {
            /// A metric with this name and description.
            ///
            /// # Panics
            ///
            /// If Prometheus would not take the name. In a `static`, that is a compile error.
            pub const fn new(name: &'static str, help: &'static str) -> Self {
                Self(Family::new(name, help, Kind::$name, L::NAMES), std::marker::PhantomData)
            }

            /// The series with these labels. Keeping it saves the look-up.
            pub fn with(&self, labels: &L) -> &'static $cell {
                self.0.series(|each| labels.values(each))
            }
        }

        impl Deref for $name {
            type Target = $cell;

            fn deref(&self) -> &$cell {
                self.0.only()
            }
        }

        impl<L> std::fmt::Debug for $name<L> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_tuple(stringify!($name)).field(&self.0.spec.name).finish()
            }
        }
    };
}

metric! {
    /// A number that only rises.
    Counter, CounterCell
}

metric! {
    /// A number that rises and falls.
    Gauge, GaugeCell
}

metric! {
    /// Counts values by size.
    Histogram, HistogramCell
}

impl<L> Histogram<L> {
    /// Replaces the [`DEFAULT_BUCKETS`] with these upper bounds.
    ///
    /// # Panics
    ///
    /// Unless they are finite and rising. In a `static`, that is a compile error.
    #[must_use]
    pub const fn buckets(mut self, bounds: &'static [f64]) -> Self {
        let mut i = 0;
        while i < bounds.len() {
            assert!(
                bounds[i].is_finite() && (i == 0 || bounds[i - 1] < bounds[i]),
                "bounds must be finite and rising"
            );
            i += 1;
        }
        self.0.spec.bounds = bounds;
        self
    }

    /// Also shows the number of values as a counter, which then needs no update of its own.
    pub(crate) const fn counted_as(mut self, name: &'static str, help: &'static str) -> Self {
        self.0.spec.count = Some((name, help));
        self
    }
}
