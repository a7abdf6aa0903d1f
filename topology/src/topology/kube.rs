//! `[nodes.NAME.kube]`, which only `weaver render kube` reads.

use std::collections::BTreeMap;

use crate::reader::{Entry, Table};
use crate::report::{Invalid, Report};

/// How a node runs on Kubernetes.
#[derive(Clone, Debug, Default)]
pub struct Kube {
    /// How many pods.
    pub replicas: Option<u32>,
    /// Quantities by resource, such as `cpu`.
    pub requests: BTreeMap<String, String>,
    /// Quantities by resource.
    pub limits: BTreeMap<String, String>,
    /// The names of persistent volume claims, by where they are mounted.
    pub volumes: BTreeMap<String, String>,
    /// Replaces `replicas`.
    pub autoscale: Option<Autoscale>,
}

/// Bounds for a horizontal pod autoscaler.
#[derive(Clone, Copy, Debug)]
pub struct Autoscale {
    /// The fewest pods.
    pub min: u32,
    /// The most pods.
    pub max: u32,
    /// The share of requested CPU to aim for.
    pub cpu_percent: u32,
}

impl Kube {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let mut kube = Self {
            replicas: table.take("replicas").and_then(|entry| Some(*entry.count(10_000, report)?)),
            ..Self::default()
        };
        if let Some(mut resources) = table.take("resources").and_then(|entry| entry.table(report)) {
            kube.requests = texts(resources.take_map("requests", report), quantity, report);
            kube.limits = texts(resources.take_map("limits", report), quantity, report);
            resources.finish(report);
        }
        let volumes = table.take_map("volumes", report);
        for volume in volumes.iter().filter(|volume| !volume.key.starts_with('/')) {
            report.add(volume.key.place.error(
                "this is not an absolute path",
                "write `volumes = { \"/state\" = \"claim\" }`",
            ));
        }
        kube.volumes = texts(volumes, |claim| Ok(claim.to_owned()), report);

        if let Some(mut scale) = table.take("autoscale").and_then(|entry| entry.table(report)) {
            let max =
                scale.require("max", "10", report).and_then(|entry| entry.count(10_000, report));
            let mut count =
                |key, most| scale.take(key).and_then(|entry| Some(*entry.count(most, report)?));
            let (min, cpu_percent) = (
                count("min", 10_000).or(kube.replicas).unwrap_or(1),
                count("cpu_percent", 1000).unwrap_or(70),
            );
            if let Some(max) = max.as_ref().filter(|max| max.value < min) {
                report.add(
                    max.place.error(
                        format!("`max` is below the least number of pods, {min}"),
                        "raise it",
                    ),
                );
            }
            if !kube.requests.contains_key("cpu") && !kube.limits.contains_key("cpu") {
                report.add(scale.key.place.error(
                    "scaling by CPU needs a request for it",
                    "add `resources.requests.cpu = \"250m\"`",
                ));
            }
            kube.autoscale = max.map(|max| Autoscale { min, max: *max, cpu_percent });
            scale.finish(report);
        }
        table.finish(report);
        kube
    }
}

fn texts(
    entries: Vec<Entry<'_>>,
    parse: fn(&str) -> Result<String, Invalid>,
    report: &mut Report,
) -> BTreeMap<String, String> {
    entries
        .into_iter()
        .filter_map(|entry| {
            Some((entry.key.value.clone(), entry.parsed_with(parse, report)?.value))
        })
        .collect()
}

fn quantity(text: &str) -> Result<String, Invalid> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let units = ["", "m", "k", "M", "G", "T", "Ki", "Mi", "Gi", "Ti"];
    if number.parse::<f64>().is_ok_and(|number| number >= 0.0)
        && units.contains(&&text[number.len()..])
    {
        return Ok(text.to_owned());
    }
    Err(Invalid::new(
        format!("`{text}` is not a Kubernetes quantity"),
        "write it like \"250m\", \"2\" or \"512Mi\"",
    ))
}
