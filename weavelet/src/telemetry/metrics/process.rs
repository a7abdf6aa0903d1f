//! Figures about the process, under the names that Prometheus's own clients use.

use weavelet_wire::operator::telemetry::{Family, Kind, Series, Value};

/// The figures that can be read. Without `/proc`, there are few.
pub(super) fn figures() -> Vec<Family> {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // The fields are numbered as in proc(5). The second is the name, which may hold anything.
    let fields: Vec<&str> =
        stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
    let field = |number: usize| fields.get(number - 3)?.parse::<f64>().ok();
    let ticks = rustix::param::clock_ticks_per_second() as f64;
    let cpu = field(14).zip(field(15)).map(|(user, system)| (user + system) / ticks);
    let open = std::fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as f64 - 1.0);
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile)
        .current
        .map(|limit| limit as f64);
    let figures = [
        ("process_cpu_seconds_total", "CPU time used, in seconds.", Kind::Counter, cpu),
        (
            "process_resident_memory_bytes",
            "Resident memory.",
            Kind::Gauge,
            resident_bytes().map(|bytes| bytes as f64),
        ),
        ("process_threads", "Threads.", Kind::Gauge, field(20)),
        ("process_open_fds", "Open file descriptors.", Kind::Gauge, open),
        ("process_max_fds", "The limit on open file descriptors.", Kind::Gauge, limit),
    ];
    let family = |(name, help, kind, value): (&str, &str, Kind, Option<f64>)| {
        let series = vec![Series { labels: Vec::new(), value: Value::Number(value?) }];
        Some(Family { name: name.to_owned(), help: help.to_owned(), kind, series })
    };
    figures.into_iter().filter_map(family).collect()
}

pub(crate) fn resident_bytes() -> Option<u64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(sizes.split(' ').nth(1)?.parse::<u64>().ok()? * rustix::param::page_size() as u64)
}
