//! `weaver render prometheus`.

use std::collections::BTreeMap;

use anyhow::Result;
use futures_util::future::join_all;
use serde_json::{Value, json};
use weavelet_wire::operator::control::Concern;
use weavelet_wire::transport::resolve::{Resolution, Resolver};
use weaver_topology::{BindAddress, Deployment, DialAddress, Host, Node, Problem};

use crate::base::error::checked;
use crate::base::runtime::block_on;

const RULES: &str = "weaver.rules.yml";

pub(super) fn render(deployment: &Deployment) -> Result<BTreeMap<String, String>> {
    let app = deployment.name();
    let mut jobs = Vec::new();
    let resolver = Resolver::new(deployment.topology.dns.clone());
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
            let (targets, mut lookups) = targets(node, admin, &resolver);
            // Prometheus expands `$` in a replacement.
            let mut relabel = vec![
                json!({ "target_label": "app", "replacement": app.replace('$', "$$") }),
                json!({ "target_label": "node", "replacement": name }),
            ];
            let records = node.dial.iter().filter_map(|dial| match &dial.value {
                DialAddress::Srv(name) => Some(name),
                DialAddress::Host(..) => None,
            });
            let records: Vec<_> = records.collect();
            if !records.is_empty() && admin.specific_host().is_none() && !has_own_hosts(node) {
                lookups.push(json!({ "names": records }));
                relabel.push(json!({ "source_labels": ["__address__"], "regex": "(.*):\\d+", "target_label": "__address__", "replacement": format!("${{1}}:{}", admin.port) }));
            }
            let mut job = json!({ "job_name": format!("{app}/{name}") });
            if !targets.is_empty() {
                job["static_configs"] = json!([{ "targets": targets }]);
            }
            if !lookups.is_empty() {
                job["dns_sd_configs"] = lookups.into();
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
    let config = json!({ "global": { "scrape_interval": "15s" }, "rule_files": [RULES], "scrape_configs": jobs });
    Ok(BTreeMap::from([
        ("prometheus.yml".to_owned(), serde_saphyr::to_string(&config)?),
        (RULES.to_owned(), serde_saphyr::to_string(&rules(&app))?),
    ]))
}

/// One alert for each thing that stops a heartbeat.
fn rules(app: &str) -> Value {
    // A string of JSON is one of PromQL too.
    let app = json!(app);
    let rule = |kind: &str, expression: String, words: &str| {
        let name =
            String::from_iter(kind.split('_').map(|word| word[..1].to_uppercase() + &word[1..]));
        let summary = format!(
            "Node {{{{ $labels.node }}}} of {{{{ $labels.app }}}} at {{{{ $labels.instance }}}} {words}"
        );
        json!({ "alert": format!("Weaver{name}"), "expr": expression, "for": "2m", "annotations": { "summary": summary } })
    };
    let concerns = Concern::ALL.map(|(_, kind, words)| {
        // A node that is between two of its crashes gives no answer, which must not end the alert.
        let series = format!("serviceweaver_concern{{app={app},kind=\"{kind}\"}}");
        rule(kind, format!("last_over_time({series}[2m]) == 1"), words)
    });
    let down = rule("down", format!("up{{app={app}}} == 0"), "does not answer");
    json!({ "groups": [{ "name": app, "rules": Vec::from_iter([down].into_iter().chain(concerns)) }] })
}

/// Whether `hosts` names machines that the dial addresses do not, and so lists them all.
fn has_own_hosts(node: &Node) -> bool {
    node.hosts.iter().any(|login| node.dial.iter().all(|dial| dial.host() != Some(&login.host)))
}

/// The fixed targets of a node, and the lookups for its names that stand for several machines.
fn targets(node: &Node, admin: &BindAddress, resolver: &Resolver) -> (Vec<String>, Vec<Value>) {
    let all = || node.hosts.iter().map(|login| &login.host).collect();
    let hosts: Vec<&Host> = admin.specific_host().map_or_else(all, |host| vec![host]);
    let answers = block_on(async {
        Ok(join_all(hosts.iter().map(|host| resolver.host(host, admin.port))).await)
    });
    let mut targets = Vec::new();
    let mut lookups = Vec::new();
    for (index, host) in hosts.into_iter().enumerate() {
        let answer = answers.as_ref().ok().and_then(|answers| answers[index].as_ref().ok());
        let addresses: Vec<_> =
            answer.iter().flat_map(|answer| answer.addresses.keys().copied()).collect();
        if answer.is_none() {
            note!("note: {host} is not known here, and is taken for one machine");
        }
        let replicas = Resolution::replicas(addresses.iter().copied());
        // A machine may have an address of each family, and must be scraped at only one.
        let is_ipv4 = addresses.iter().filter(|address| address.is_ipv4()).count() == replicas;
        match host {
            Host::Name(name) if replicas > 1 && Resolver::is_listed(name) => {
                targets.extend(
                    addresses
                        .iter()
                        .filter(|address| address.is_ipv4() == is_ipv4)
                        .map(ToString::to_string),
                );
            }
            Host::Name(name) if replicas > 1 => {
                lookups.push(json!({ "names": [name], "type": if is_ipv4 { "A" } else { "AAAA" }, "port": admin.port }));
            }
            _ => targets.push(DialAddress::Host(host.clone(), admin.port).to_string()),
        }
    }
    (targets, lookups)
}
