//! The example shop: as tonic services, as nodes that are all apart, as one node, and with no framework.

pub(crate) mod advice;
mod bare;
mod services;
mod visit;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use harness::{Process, Site};
use serde::{Deserialize, Serialize};

use crate::results::Results;
use crate::role::Role;

/// By the name of a service.
pub(crate) type Ports = BTreeMap<String, u16>;

const SERVICES: [&str; 10] = [
    "front",
    "catalog",
    "carts",
    "currency",
    "recommendations",
    "ads",
    "shipping",
    "payment",
    "email",
    "checkout",
];

#[derive(Serialize, Deserialize)]
pub(crate) enum ShopRole {
    Weaver,
    Bare { port: u16 },
    Grpc { service: String, ports: Ports },
}

impl Role for ShopRole {
    const VARIABLE: &str = "BENCH_SHOP_ROLE";
}

pub(crate) async fn play(role: ShopRole) -> Result<ExitCode> {
    match role {
        ShopRole::Weaver => Ok(::shop::app().run().await),
        ShopRole::Bare { port } => bare::serve(port).await.map(|()| ExitCode::SUCCESS),
        ShopRole::Grpc { service, ports } => {
            services::serve(&service, &ports).await.map(|()| ExitCode::SUCCESS)
        }
    }
}

fn start(site: &Site, layout: &str) -> Result<Vec<Process>> {
    site.config("weaver.toml", &std::env::current_exe()?, "");
    let mut topology = harness::shipped(if layout == "single" {
        "shop/one-node.toml"
    } else {
        "shop/all-apart.toml"
    });
    let has_tls = layout.ends_with("-tls");
    if has_tls {
        // The kernel reaches this address from another, so the nodes take TCP, as on several hosts.
        let over_tcp = |line: &str| match line.starts_with("address") {
            true => line.replace("localhost:", "127.0.0.2:") + "\n",
            false => format!("{line}\n"),
        };
        topology = String::from_iter(topology.lines().map(over_tcp)) + "[tls]\ndir = 'pki'";
        anyhow::ensure!(
            topology.matches("127.0.0.2:").count() > SERVICES.len(),
            "some nodes would not use TCP"
        );
    }
    site.write("topology.toml", &topology);
    if has_tls {
        site.weaver("certs topology.toml").ok();
    }
    let ports: Ports =
        SERVICES.iter().chain(&["web"]).map(|&name| (name.to_owned(), site.port(name))).collect();
    let grpc = |&service: &&str| {
        ShopRole::Grpc { service: service.to_owned(), ports: ports.clone() }.spawn(site, None)
    };
    let node = |&node: &&str| ShopRole::Weaver.spawn(site, Some(node));
    let processes: Vec<Process> = match layout.trim_end_matches("-tls") {
        "tonic" => SERVICES.iter().map(grpc).collect::<Result<_>>()?,
        "split" => SERVICES.iter().chain(&["sweeper"]).map(node).collect::<Result<_>>()?,
        "bare" => vec![ShopRole::Bare { port: ports["web"] }.spawn(site, None)?],
        _ => vec![node(&"all")?],
    };
    for process in &processes {
        process.wait_for(" ready ");
    }
    Ok(processes)
}

pub(crate) fn round(window: Duration, results: &mut Results) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (visits, mut pace) = (window.as_millis().div_ceil(250) as usize, None);
    for layout in ["tonic-tls", "split-tls", "tonic", "split", "single", "bare"] {
        // In memory, so that what is measured is not the disk.
        let site = Site::within("/dev/shm");
        let processes = start(&site, layout)?;
        let cpu =
            || processes.iter().map(|process| harness::cpu_of(process.pid())).sum::<Duration>();
        let load =
            |visits, pace| runtime.block_on(visit::load(site.port("web"), visits, pace, cpu));
        load(1, None)?;
        let flat_out = load(visits, None)?;
        let pace = *pace.get_or_insert(flat_out[0].1 * 2.0 / 3.0);
        results.add(&format!("shop/{layout}"), flat_out);
        results.add(&format!("paced-shop/{layout}"), load(visits.div_ceil(2), Some(pace))?);
    }
    Ok(())
}
