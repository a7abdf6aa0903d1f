//! The values of metrics, and Prometheus's text format for them.

use std::fmt::Write;

use serde::{Deserialize, Serialize};

/// All series of one metric.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Family {
    /// Its name.
    pub name: String,
    /// What it measures.
    pub help: String,
    /// Its type.
    pub kind: Kind,
    /// One for each set of labels.
    pub series: Vec<Series>,
}

/// A metric's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// It only rises.
    Counter,
    /// It rises and falls.
    Gauge,
    /// It counts values by size.
    Histogram,
}

/// A metric's value under one set of labels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Series {
    /// Names and values.
    pub labels: Vec<(String, String)>,
    /// The value.
    pub value: Value,
}

/// The value of a series. Every number is finite, as JSON demands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Value {
    /// A counter's or a gauge's.
    Number(f64),
    /// A histogram's.
    Histogram {
        /// The inclusive upper bound of each bucket but the last, rising.
        bounds: Vec<f64>,
        /// How many values fell into each bucket.
        counts: Vec<u64>,
        /// The sum of all values.
        sum: f64,
    },
}

impl Series {
    /// The value of the label `name`, or the empty text.
    pub fn label(&self, name: &str) -> &str {
        self.labels.iter().find(|label| label.0 == name).map_or("", |label| &label.1)
    }
}

/// Writes version 0.0.4 of Prometheus's text format.
pub fn prometheus_text(families: &[Family]) -> String {
    let escape = |text: &str| text.replace('\\', r"\\").replace('\n', r"\n");
    let mut out = String::new();
    for Family { name, help, kind, series } in families {
        let kind = ["counter", "gauge", "histogram"][*kind as usize];
        let _ = writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", escape(help));
        for Series { labels, value } in series {
            let pair =
                |(k, v): &(String, String)| format!("{k}=\"{}\"", escape(v).replace('"', "\\\""));
            let labels: Vec<String> = labels.iter().map(pair).collect();
            let mut line = |suffix: &str, bound: Option<String>, value: f64| {
                let bound = bound.map(|bound| format!("le=\"{bound}\""));
                let _ = match [&labels[..], bound.as_slice()].concat().join(",").as_str() {
                    "" => writeln!(out, "{name}{suffix} {value}"),
                    labels => writeln!(out, "{name}{suffix}{{{labels}}} {value}"),
                };
            };
            match value {
                Value::Number(number) => line("", None, *number),
                Value::Histogram { bounds, counts, sum } => {
                    let bounds = bounds.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
                    let mut total = 0.0;
                    for (bound, &count) in bounds.zip(counts) {
                        total += count as f64;
                        line("_bucket", Some(bound), total);
                    }
                    line("_sum", None, *sum);
                    line("_count", None, total);
                }
            }
        }
    }
    out
}
