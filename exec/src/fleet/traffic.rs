//! The calls between components over a stretch of time, and what the remote ones cost.
//!
//! No metric tells the cost of a call from the work of its method. But a node's CPU time, divided by the
//! remote calls that it makes and serves, is the most that one end of a call can cost there. The node where
//! that is least does little else, and so shows the true cost. Each other node is charged its own figure,
//! up to [`SPREAD`] times the least. The time that a call adds is found in the same way, from the quickest
//! remote method.

use std::collections::BTreeMap;
use std::time::Instant;

use futures_util::future::join_all;
use serde::Serialize;
use weavelet_wire::operator::control::GetMetrics;
use weavelet_wire::operator::telemetry::{Family, Value};
use weaver_topology::short_name;

use super::{NodeInstance, TIMEOUT};

/// A node with few calls wakes up for each, and so pays more than one that takes many at once.
const SPREAD: f64 = 2.0;
/// CPU time is counted in ticks of 10 ms, so a node with fewer calls says nothing of their cost.
const LEAST_CALLS: f64 = 100.0;

/// The counters of all replicas at one moment.
pub(crate) struct Reading {
    pub(crate) at: Instant,
    /// By incarnation.
    pub(crate) processes: BTreeMap<String, Process>,
}

pub(crate) struct Process {
    pub(crate) node: String,
    /// Their full names.
    components: Vec<String>,
    pub(crate) metrics: Vec<Family>,
}

/// The calls from a component on one node to another component.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Flow {
    pub(crate) node: String,
    pub(crate) caller: String,
    pub(crate) component: String,
    pub(crate) is_remote: bool,
    /// A second, as are the bytes.
    pub(crate) calls: f64,
    pub(crate) bytes: f64,
    /// What they cost at both ends, or would if they were remote.
    pub(crate) cores: f64,
    /// What being remote adds to each.
    pub(crate) added_micros: f64,
}

pub(crate) struct Traffic {
    /// The costliest first.
    pub(crate) flows: Vec<Flow>,
    /// All the CPU that the nodes use.
    pub(crate) cores: f64,
    pub(crate) seconds: f64,
}

#[derive(Default)]
struct Sums {
    calls: f64,
    micros: f64,
    bytes: f64,
}

impl Reading {
    pub(crate) async fn take(replicas: &[NodeInstance]) -> Self {
        let metrics =
            join_all(replicas.iter().map(|replica| replica.ask(&GetMetrics {}, TIMEOUT))).await;
        let processes = replicas.iter().zip(metrics).filter_map(|(replica, metrics)| {
            let status = replica.status()?;
            let components =
                status.components.iter().map(|component| component.name.clone()).collect();
            Some((
                status.incarnation.clone(),
                Process { node: replica.node.to_string(), components, metrics: metrics.ok()? },
            ))
        });
        Self { at: Instant::now(), processes: processes.collect() }
    }
}

impl Process {
    fn hosts(&self, label: &str) -> bool {
        self.components.iter().any(|name| name == label || short_name(name) == label)
    }

    /// Adds its counters, times `sign`. The key is a node, a caller, a component, `remote`, and a method.
    fn add_to(&self, sign: f64, cpu: &mut f64, methods: &mut BTreeMap<[String; 5], Sums>) {
        for (name, series) in self
            .metrics
            .iter()
            .flat_map(|family| family.series.iter().map(|series| (&*family.name, series)))
        {
            let key = || {
                let [caller, component, remote, method] =
                    ["caller", "component", "remote", "method"].map(|name| series.label(name));
                [&self.node, caller, component, remote, method].map(str::to_owned)
            };
            match (name, &series.value) {
                ("process_cpu_seconds_total", Value::Number(seconds)) => *cpu += sign * seconds,
                ("serviceweaver_method_latency_micros", Value::Histogram { counts, sum, .. }) => {
                    let sums = methods.entry(key()).or_default();
                    sums.calls += sign * counts.iter().sum::<u64>() as f64;
                    sums.micros += sign * sum;
                }
                (
                    "serviceweaver_method_bytes_request" | "serviceweaver_method_bytes_reply",
                    Value::Histogram { sum, .. },
                ) => {
                    methods.entry(key()).or_default().bytes += sign * sum;
                }
                _ => {}
            }
        }
    }
}

/// The least of some figures that each rest on a number of calls.
fn least(figures: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    figures
        .filter(|&(figure, calls)| figure > 0.0 && calls >= LEAST_CALLS)
        .map(|entry| entry.0)
        .reduce(f64::min)
}

impl Traffic {
    /// A process that is not in both readings is left out.
    pub(crate) fn between(first: &Reading, last: &Reading) -> Self {
        let (mut cpu, mut methods) = (BTreeMap::<&str, f64>::new(), BTreeMap::new());
        for (incarnation, after) in &last.processes {
            let Some(before) = first.processes.get(incarnation) else { continue };
            let own = cpu.entry(&after.node).or_default();
            after.add_to(1.0, own, &mut methods);
            before.add_to(-1.0, own, &mut methods);
        }
        methods.retain(|_, sums| sums.calls > 0.0);
        let remote = || methods.iter().filter(|(key, _)| key[3] == "true");
        // A caller does not count its calls by replica, so they are taken to be shared evenly.
        let servers = |component: &str| {
            let all = Vec::from_iter(
                last.processes
                    .values()
                    .filter(|process| process.hosts(component))
                    .map(|process| &*process.node),
            );
            let share = 1.0 / all.len() as f64;
            all.into_iter().map(move |node| (node, share))
        };
        let mut ends = BTreeMap::<&str, f64>::new();
        for ([node, _, component, ..], sums) in remote() {
            for (node, share) in servers(component).chain([(&**node, 1.0)]) {
                *ends.entry(node).or_default() += share * sums.calls;
            }
        }
        let per_end = |node: &str| Some(cpu.get(node)? / ends.get(node)?);
        let dearest_end = SPREAD
            * least(ends.iter().filter_map(|(node, &calls)| Some((per_end(node)?, calls))))
                .unwrap_or(0.0);
        let cost_of_end =
            |node: &str| per_end(node).map_or(dearest_end, |cost| cost.min(dearest_end));
        let quickest = least(remote().map(|(_, sums)| (sums.micros / sums.calls, sums.calls)));

        let seconds = (last.at - first.at).as_secs_f64().max(1e-3);
        let mut flows = BTreeMap::<&[String], Flow>::new();
        for (key @ [node, caller, component, remote, _], sums) in &methods {
            let flow = flows.entry(&key[..4]).or_insert_with(|| {
                let [node, caller, component] = [node, caller, component].map(String::clone);
                Flow { node, caller, component, is_remote: remote == "true", ..Flow::default() }
            });
            let calls = sums.calls / seconds;
            let most = SPREAD * quickest.unwrap_or(0.0);
            let added = if flow.is_remote { most.min(sums.micros / sums.calls) } else { most };
            let served: f64 =
                servers(component).map(|(node, share)| share * cost_of_end(node)).sum();
            flow.added_micros =
                (flow.added_micros * flow.calls + added * calls) / (flow.calls + calls);
            flow.calls += calls;
            flow.bytes += sums.bytes / seconds;
            flow.cores += calls * (cost_of_end(node) + served);
        }
        let mut flows = Vec::from_iter(flows.into_values());
        flows.sort_by(|a, b| b.cores.total_cmp(&a.cores).then(b.calls.total_cmp(&a.calls)));
        Self { flows, cores: cpu.values().sum::<f64>() / seconds, seconds }
    }

    pub(crate) fn remote(&self) -> impl Iterator<Item = &Flow> {
        self.flows.iter().filter(|flow| flow.is_remote)
    }

    /// `cores`, in per cent of all that the nodes use.
    pub(crate) fn percent(&self, cores: f64) -> f64 {
        if self.cores > 0.0 { 100.0 * cores / self.cores } else { 0.0 }
    }
}
