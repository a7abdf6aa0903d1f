//! `[kube]` and `[nodes.NAME.kube]`, which only `weaver render kube` reads.

use std::collections::BTreeMap;

use crate::reader::{Entry, Table};
use crate::report::{Invalid, Report};
use crate::source::Located;

/// What the whole app has to do with its cluster.
#[derive(Clone, Debug, Default)]
pub struct Cluster {
    /// Where all objects go.
    pub namespace: Option<String>,
    /// The service account of all pods.
    pub service_account: Option<String>,
    /// The Secrets with which the image is pulled.
    pub pull_secrets: Vec<String>,
    /// The Secret with the app's secrets.
    pub secret: Option<String>,
    /// By the names of listeners.
    pub listeners: Vec<(Located<String>, Exposure)>,
}

/// How a listener is offered.
#[derive(Clone, Debug, Default)]
pub struct Exposure {
    /// The type of its Service.
    pub service_type: Option<String>,
    /// A Secret with its `tls.crt` and `tls.key`.
    pub tls_secret: Option<String>,
}

impl Cluster {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let namespace = |text: &str| match object_name(text) {
            Ok(name) if name.len() > 63 || name.contains('.') => Err(Invalid::new(
                format!("`{name}` cannot name a namespace"),
                "use at most 63 characters, and no dot",
            )),
            name => name,
        };
        let namespace = table
            .take("namespace")
            .and_then(|entry| Some(entry.parsed_with(namespace, report)?.value));
        let [service_account, secret] =
            ["service_account", "secret"].map(|key| name(&mut table, key, report));
        let pull_secrets = table.take_list("pull_secrets");
        let pull_secrets = pull_secrets
            .iter()
            .filter_map(|entry| Some(entry.parsed_with(object_name, report)?.value));
        let pull_secrets = pull_secrets.collect();
        let mut listeners = Vec::new();
        for mut own in Vec::from_iter(
            table.take_map("listeners", report).into_iter().filter_map(|entry| entry.table(report)),
        ) {
            let service_type = own
                .take("service_type")
                .and_then(|entry| Some(entry.parsed_with(service_type, report)?.value));
            listeners.push((
                own.key.clone(),
                Exposure { service_type, tls_secret: name(&mut own, "tls_secret", report) },
            ));
            own.finish(report);
        }
        table.finish(report);
        Self { namespace, service_account, pull_secrets, secret, listeners }
    }

    /// What is said of this listener.
    pub fn exposure(&self, listener: &str) -> Exposure {
        self.listeners
            .iter()
            .find(|entry| entry.0.value == listener)
            .map(|entry| entry.1.clone())
            .unwrap_or_default()
    }
}

/// How a node runs on Kubernetes.
#[derive(Clone, Debug, Default)]
pub struct Kube {
    /// How many pods.
    pub replicas: Option<u32>,
    /// Quantities by resource, such as `cpu`.
    pub requests: BTreeMap<String, Located<String>>,
    /// Quantities by resource.
    pub limits: BTreeMap<String, Located<String>>,
    /// The names of persistent volume claims, by where they are mounted.
    pub volumes: BTreeMap<String, Located<String>>,
    /// A Secret with its `ca.crt`, `tls.crt` and `tls.key`.
    pub tls_secret: Option<String>,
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
            tls_secret: name(&mut table, "tls_secret", report),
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
            let min = count("min", 10_000).or(kube.replicas).unwrap_or(1);
            let cpu_percent = count("cpu_percent", 1000).unwrap_or(70);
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
) -> BTreeMap<String, Located<String>> {
    entries
        .into_iter()
        .filter_map(|entry| Some((entry.key.value.clone(), entry.parsed_with(parse, report)?)))
        .collect()
}

fn name(table: &mut Table<'_>, key: &'static str, report: &mut Report) -> Option<String> {
    Some(table.take(key)?.parsed_with(object_name, report)?.value)
}

/// `text`, if Kubernetes takes it as the name of an object.
pub fn object_name(text: &str) -> Result<String, Invalid> {
    let is_label = |label: &str| {
        let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        !label.is_empty() && label.chars().all(is_legal) && label.trim_matches('-') == label
    };
    let remedy = "use lower-case letters and digits, with `-` or `.` between them";
    (text.len() <= 253 && text.split('.').all(is_label))
        .then(|| text.to_owned())
        .ok_or_else(|| Invalid::new(format!("Kubernetes does not take `{text}` as a name"), remedy))
}

fn service_type(text: &str) -> Result<String, Invalid> {
    let known = ["ClusterIP", "NodePort", "LoadBalancer"];
    let unknown = || {
        Invalid::new(
            format!("`{text}` is not a type of Service"),
            crate::report::suggest(text, known),
        )
    };
    known.contains(&text).then(|| text.to_owned()).ok_or_else(unknown)
}

/// The number that a quantity such as `250m` or `1Gi` stands for.
pub fn amount(quantity: &str) -> Option<f64> {
    let (number, unit) = quantity.split_at(quantity.trim_end_matches(char::is_alphabetic).len());
    let number = number.parse::<f64>().ok().filter(|&number| number >= 0.0)?;
    let factor = |base: f64, units: [&str; 5]| {
        Some(base.powi(units.iter().position(|&known| known == unit)? as i32))
    };
    match unit {
        "m" => Some(number / 1000.0),
        _ => Some(
            number
                * factor(1000.0, ["", "k", "M", "G", "T"])
                    .or(factor(1024.0, ["", "Ki", "Mi", "Gi", "Ti"]))?,
        ),
    }
}

fn quantity(text: &str) -> Result<String, Invalid> {
    if amount(text).is_some() {
        return Ok(text.to_owned());
    }
    Err(Invalid::new(
        format!("`{text}` is not a Kubernetes quantity"),
        "write it like \"250m\", \"2\" or \"512Mi\"",
    ))
}
