//! `weaver render prometheus`.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::json;
use weaver_topology::{Deployment, DialAddress, Problem};

use crate::error::checked;

pub(super) fn render(deployment: &Deployment) -> Result<BTreeMap<String, String>> {
    let (app, mut jobs) = (&deployment.config.name, Vec::new());
    checked(|report| {
        for (port, node) in (9100..).zip(&deployment.topology.nodes) {
            let name = &node.name.value;
            let Some(admin) = &node.admin else {
                let message = format!("node `{name}` has no `admin`, so it will not be scraped");
                report.add(
                    node.name
                        .place
                        .error(message, format!("give it one, such as `admin = \":{port}\"`"))
                        .warning(),
                );
                continue;
            };
            let is_remote =
                node.dial.iter().any(|dial| !dial.host().is_some_and(|host| host.is_loopback()));
            if admin.is_loopback() && is_remote {
                let message =
                    format!("only a Prometheus on the host of node `{name}` can reach its `admin`");
                report.add(
                    admin
                        .place
                        .error(
                            message,
                            format!("to scrape it from elsewhere, write \":{}\"", admin.port),
                        )
                        .warning(),
                );
            }
            let hosts = admin.specific_host().map_or_else(
                || node.hosts.iter().map(|login| &login.host).collect(),
                |host| vec![host],
            );
            let targets: Vec<String> = hosts
                .into_iter()
                .map(|host| DialAddress::Host(host.clone(), admin.port).to_string())
                .collect();
            // Prometheus expands `$` in a replacement.
            let mut relabel = vec![
                json!({ "target_label": "app", "replacement": app.replace('$', "$$") }),
                json!({ "target_label": "node", "replacement": name }),
            ];
            let mut job = json!({ "job_name": format!("{app}/{name}"), "static_configs": [{ "targets": targets }] });
            if targets.is_empty() {
                let records: Vec<_> = node
                    .dial
                    .iter()
                    .filter_map(|dial| {
                        if let DialAddress::Srv(name) = &dial.value { Some(name) } else { None }
                    })
                    .collect();
                job = json!({ "job_name": job["job_name"], "dns_sd_configs": [{ "names": records }] });
                relabel.push(json!({ "source_labels": ["__address__"], "regex": "(.*):\\d+", "target_label": "__address__", "replacement": format!("${{1}}:{}", admin.port) }));
            }
            job["relabel_configs"] = relabel.into();
            jobs.push(job);
        }
        if jobs.is_empty() {
            report.add(Problem::error(
                "there is nothing to scrape",
                "give the nodes an `admin` address",
            ));
        }
        Some(())
    })?;
    let config = json!({ "global": { "scrape_interval": "15s" }, "scrape_configs": jobs });
    Ok(BTreeMap::from([("prometheus.yml".to_owned(), serde_saphyr::to_string(&config)?)]))
}
