//! Whether `weaver advise` beats a grouping by hand, and whether it saves what it says.

use std::time::Duration;

use anyhow::{Context, Result};
use harness::{Output, Process, Site};

use super::{ShopRole, visit};
use crate::results::Results;
use crate::role::Role;

/// Starts all nodes of `topology`.
fn start(site: &Site, topology: &str) -> Result<Vec<Process>> {
    site.write("topology.toml", topology);
    let nodes = topology.lines().filter_map(|line| line.strip_prefix("[nodes.")?.strip_suffix(']'));
    let processes = nodes.map(|node| ShopRole::Weaver.spawn(site, Some(node))).collect();
    site.settle();
    processes
}

/// The grouping of `three-hosts.toml`, with one replica of each node, on this machine.
fn by_hand() -> String {
    let text = harness::shipped("shop/three-hosts.toml").replace("\":80\"", "\":<web>\"");
    Vec::from_iter(text.lines().filter(|line| !line.starts_with("dial_address"))).join("\n")
}

pub(crate) fn round(window: Duration, results: &mut Results) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (visits, mut advised) = (window.as_millis().div_ceil(125) as usize, String::new());
    let mut cpu_apart = 0.0;
    for layout in ["apart", "by-hand", "advised"] {
        let site = Site::within("/dev/shm");
        site.config("weaver.toml", &std::env::current_exe()?, "");
        let topology = match layout {
            "apart" => harness::shipped("shop/all-apart.toml"),
            "by-hand" => by_hand(),
            _ => advised.clone(),
        };
        let processes = start(&site, &topology)?;
        let cpu =
            || processes.iter().map(|process| harness::cpu_of(process.pid())).sum::<Duration>();
        let load = |visits| runtime.block_on(visit::load(site.port("web"), visits, None, cpu));
        load(1)?;
        let figures = load(visits)?;
        let cpu_us = figures[1].1;
        results.add(&format!("advice/{layout}"), figures);
        if layout == "apart" {
            let mut command = site.command(
                "advise weaver.toml topology.toml --nodes 3 --window 3s --json --out advised.toml",
            );
            command.env(ShopRole::VARIABLE, serde_json::to_string(&ShopRole::Weaver)?);
            let advising = std::thread::spawn(move || Output::of(&mut command).ok());
            while !advising.is_finished() {
                load(visits)?;
            }
            let advice: serde_json::Value =
                serde_json::from_str(&advising.join().ok().context("advise has failed")?)?;
            let [saved, all] =
                ["saved_cores", "cores"].map(|key| advice[key].as_f64().unwrap_or(f64::NAN));
            results.add("advice/estimated", [("saved_cpu_us", cpu_us * saved / all)]);
            advised =
                site.read("advised.toml").replace(&format!(":{}\"", site.port("web")), ":<web>\"");
            for port in (9000..9011).map(|port| port.to_string()) {
                advised =
                    advised.replace(&format!(":{}\"", site.port(&port)), &format!(":<{port}>\""));
            }
            cpu_apart = cpu_us;
        } else if layout == "advised" {
            results.add("advice/measured", [("saved_cpu_us", cpu_apart - cpu_us)]);
        }
    }
    Ok(())
}
