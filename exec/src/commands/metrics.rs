//! `weaver metrics`.

use std::collections::BTreeMap;

use anyhow::Result;
use weavelet_wire::operator::control::GetMetrics;
use weavelet_wire::operator::telemetry::{Family, prometheus_text};

use crate::base::output;
use crate::fleet::{Fleet, TIMEOUT, ask_all};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show only the metrics whose names hold this
    filter: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(fleet: Fleet, options: Options) -> Result<()> {
    let replicas = fleet.replicas().await;
    let filter = options.filter.unwrap_or_default();
    let mut merged = BTreeMap::<String, Family>::new();
    for (replica, families) in ask_all(&replicas, &GetMetrics {}, TIMEOUT).await? {
        for mut family in families.into_iter().filter(|family| family.name.contains(&filter)) {
            let mut all = std::mem::take(&mut family.series);
            for series in &mut all {
                let own =
                    [("node", replica.node.to_string()), ("instance", replica.address.clone())];
                // As Prometheus does with a label that clashes with a target's.
                let clashing = series
                    .labels
                    .iter_mut()
                    .filter(|label| own.iter().any(|(name, _)| *name == label.0));
                clashing.for_each(|label| label.0.insert_str(0, "exported_"));
                series.labels.splice(..0, own.map(|(name, value)| (name.to_owned(), value)));
            }
            merged.entry(family.name.clone()).or_insert(family).series.append(&mut all);
        }
    }
    let families: Vec<Family> = merged.into_values().collect();
    if options.json {
        return output::json(&families);
    }
    output::write(&prometheus_text(&families));
    Ok(())
}
