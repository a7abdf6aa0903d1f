//! How long the shop takes to upgrade on three hosts. `bench/rollouts` runs this in the lab.

use std::process::Command;
use std::time::{Duration, Instant};

use harness::{Process, Site};

use crate::results::Results;

const WATCH_SECS: f64 = 5.0;

pub(crate) struct Shop {
    site: Site,
    releases: u32,
}

impl Shop {
    pub(crate) fn deploy() -> Self {
        assert!(std::path::Path::new("/run/lab").exists(), "run this with bench/rollouts");
        let mut shop = Self { site: Site::empty(), releases: 0 };
        let topology = harness::root().join("examples/shop/three-hosts.toml");
        std::fs::copy(topology, shop.site.path("topology.toml")).expect("the shop has a topology");
        (0..300)
            .for_each(|n| shop.site.write(&format!("static/{}/{n}", n % 30), &"x".repeat(2000)));
        shop.release("");
        seconds(shop.over_ssh());
        shop
    }

    pub(crate) fn round(&mut self, results: &mut Results) {
        let drivers =
            [("ssh", Self::over_ssh as fn(&Self) -> Command), ("ansible", Self::with_ansible)];
        for (name, driver) in drivers {
            for (case, files) in [("upgrade", ""), ("files", "files = ['static']")] {
                self.release(files);
                results.add(
                    &format!("{case}/{name}"),
                    [("beyond_watch_s", seconds(driver(self)) - WATCH_SECS)],
                );
            }
            results.add(&format!("no-change/{name}"), [("seconds", seconds(driver(self)))]);
        }
    }

    fn release(&mut self, files: &str) {
        self.releases += 1;
        let rest =
            format!("rollout = '{WATCH_SECS}s'\n{files}\n[Shipping]\ncents = {}", self.releases);
        self.site.config("weaver.toml", &harness::binary("shop"), &rest);
    }

    fn over_ssh(&self) -> Command {
        self.site.command("deploy weaver.toml topology.toml")
    }

    fn with_ansible(&self) -> Command {
        let mut command = self.site.program("ansible-playbook");
        let cli = serde_json::json!({ "weaver_cli": harness::binary("weaver") });
        command.arg(harness::root().join("ansible/deploy.yml")).env("PWD", self.site.path(""));
        command.args([
            "-e",
            "weaver_config=weaver.toml weaver_topology=topology.toml",
            "-e",
            &cli.to_string(),
        ]);
        command
    }
}

fn seconds(mut command: Command) -> f64 {
    let start = Instant::now();
    Process::spawn(&mut command).wait_up_to(Duration::from_secs(600)).ok();
    start.elapsed().as_secs_f64()
}
