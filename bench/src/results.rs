//! Figures by case, and the ratios between them.

use serde_json::{Map, Value, json};

/// A key, a figure, and the cases above and below the line.
const RATIOS: &[[&str; 4]] = &[
    ["tls_small_vs_tonic", "per_second", "small/weaver-tcp-tls", "small/tonic-tls"],
    ["tls_large_vs_tonic", "per_second", "large/weaver-tcp-tls", "large/tonic-tls"],
    ["tls_paced_shop_split_vs_tonic", "cpu_us", "paced-shop/tonic-tls", "paced-shop/split-tls"],
    ["tls_shop_split_vs_tonic", "cpu_us", "shop/tonic-tls", "shop/split-tls"],
    ["tls_paced_shop_single_vs_tonic", "cpu_us", "paced-shop/tonic-tls", "paced-shop/single"],
    ["https_vs_axum", "per_cpu_second", "https/weaver", "https/axum"],
    ["https_vs_caddy", "per_cpu_second", "https/weaver", "https/caddy"],
    ["https_connections_vs_axum", "per_cpu_second", "connect/weaver", "connect/axum"],
    ["https_connections_vs_caddy", "per_cpu_second", "connect/weaver", "connect/caddy"],
    ["small_vs_tonic", "per_second", "small/weaver", "small/tonic"],
    ["small_vs_tarpc", "per_second", "small/weaver", "small/tarpc"],
    ["latency_vs_tonic", "p50_us", "lone/weaver", "lone/tonic"],
    ["large_vs_tarpc", "per_second", "large/weaver", "large/tarpc"],
    ["local_vs_dyn", "ns", "local/weaver", "local/dyn"],
    ["timed_vs_dyn", "ns", "local/timed", "local/dyn"],
    ["shop_split_vs_tonic", "cpu_us", "shop/tonic", "shop/split"],
    ["shop_single_vs_tonic", "cpu_us", "shop/tonic", "shop/single"],
    ["paced_shop_split_vs_tonic", "cpu_us", "paced-shop/tonic", "paced-shop/split"],
    ["paced_shop_single_vs_tonic", "cpu_us", "paced-shop/tonic", "paced-shop/single"],
    ["paced_shop_bare_vs_tonic", "cpu_us", "paced-shop/tonic", "paced-shop/bare"],
    ["advised_vs_by_hand", "cpu_us", "advice/advised", "advice/by-hand"],
    ["estimated_vs_saved", "saved_cpu_us", "advice/estimated", "advice/measured"],
    ["latency_vs_volo", "p50_us", "lone/weaver", "lone/volo"],
    ["large_vs_volo", "per_second", "large/weaver", "large/volo"],
    ["small_vs_volo", "per_second", "small/weaver", "small/volo"],
    ["far_vs_tcp", "mb_per_second", "far/weaver", "far/tcp"],
    ["far_first_vs_tcp", "first_mb_per_second", "far/weaver", "far/tcp"],
    ["far_gigabit_vs_tcp", "mb_per_second", "far-gigabit/weaver", "far-gigabit/tcp"],
    ["latency_vs_tcp", "p50_us", "lone/weaver", "lone/tcp"],
    ["stream_items_vs_tonic", "per_second", "items/weaver", "items/tonic"],
    ["stream_bytes_vs_tonic", "per_second", "stream/weaver", "stream/tonic"],
    ["tcp_stream_items_vs_tonic", "per_second", "items/weaver-tcp", "items/tonic"],
    ["tcp_stream_bytes_vs_tonic", "per_second", "stream/weaver-tcp", "stream/tonic"],
    ["tcp_small_vs_tonic", "per_second", "small/weaver-tcp", "small/tonic"],
    ["tcp_small_vs_tarpc", "per_second", "small/weaver-tcp", "small/tarpc"],
    ["tcp_latency_vs_tcp", "p50_us", "lone/weaver-tcp", "lone/tcp"],
    ["tcp_large_vs_volo", "per_second", "large/weaver-tcp", "large/volo"],
    ["tcp_large_tls_vs_plain", "per_second", "large/weaver-tcp-tls", "large/weaver-tcp"],
    ["bytes_vs_vec", "per_second", "large/weaver", "large/weaver-vec"],
    ["structs_vs_tonic", "per_second", "structs/weaver", "structs/tonic"],
    ["latency_640_vs_64_callers", "p50_us", "crowd/weaver", "small/weaver"],
    ["start_100_vs_10_nodes", "start_cpu_ms", "nodes/100", "nodes/10"],
    ["memory_100_vs_10_nodes", "front_mib", "nodes/100", "nodes/10"],
    ["files_vs_plain_ssh", "beyond_watch_s", "files/ssh", "upgrade/ssh"],
    ["files_vs_plain_ansible", "beyond_watch_s", "files/ansible", "upgrade/ansible"],
];

/// For each case and figure, in the order of their first round, a value from each round.
#[derive(Default)]
pub(crate) struct Results(Vec<(String, String, Vec<f64>)>);

/// The value below which `share` of them lie.
pub(crate) fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((sorted.len().saturating_sub(1) as f64 * share).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

fn summary(values: &[f64]) -> String {
    let [median, low, high] = [0.5, 0.0, 1.0].map(|share| quantile(values, share));
    let digits = if median < 10.0 { 2 } else { usize::from(median < 100.0) };
    format!("{median:.digits$} ({low:.digits$}–{high:.digits$})")
}

impl Results {
    pub(crate) fn add<Name: AsRef<str>>(
        &mut self,
        case: &str,
        figures: impl IntoIterator<Item = (Name, f64)>,
    ) {
        for (figure, value) in figures {
            match self.0.iter_mut().find(|row| row.0 == case && row.1 == figure.as_ref()) {
                Some(row) => row.2.push(value),
                None => self.0.push((case.to_owned(), figure.as_ref().to_owned(), vec![value])),
            }
        }
    }

    /// Each ratio is taken within a round, so that the machine's drift cancels out.
    fn ratios(&self) -> impl Iterator<Item = (&str, Vec<f64>)> {
        RATIOS.iter().filter_map(|&[key, figure, above, below]| {
            let values = |case: &str| {
                self.0.iter().find(|row| row.0 == case && row.1 == figure).map(|row| &row.2)
            };
            Some((key, values(above)?.iter().zip(values(below)?).map(|(a, b)| a / b).collect()))
        })
    }

    pub(crate) fn json(&self) -> Value {
        let mut figures = json!({});
        self.0.iter().for_each(|(case, figure, values)| figures[case][figure] = json!(values));
        let ratios: Map<_, _> = self
            .ratios()
            .map(|(key, values)| (key.to_owned(), json!(quantile(&values, 0.5))))
            .collect();
        json!({ "figures": figures, "ratios": ratios })
    }

    pub(crate) fn table(&self) -> String {
        let mut table = "Medians, with the lowest and the highest round.\n\n".to_owned();
        for rows in self.0.chunk_by(|a, b| a.0 == b.0) {
            let cells: String = rows
                .iter()
                .map(|(_, figure, values)| {
                    format!("{:36}", format!("{figure} {}", summary(values)))
                })
                .collect();
            table += &format!("{:24}{}\n", rows[0].0, cells.trim_end());
        }
        for (key, values) in self.ratios() {
            table += &format!("\n{key:34}{}", summary(&values));
        }
        table
    }
}
