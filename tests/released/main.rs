//! The released binaries beside today's. `tests/released/run` builds the former and runs this. What
//! each release has stored is in `stored`, for tests that need no build of it.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod commands;
mod metrics;
mod nodes;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use harness::{Output, Process, Site};

/// `front` calls `middle`, and both call the two replicas of `Back`.
const TOPOLOGY: &str = r#"
[tls]
dir = "pki"

[nodes.front]
address = "localhost:<front>"
components = ["Main"]
listeners.web = "localhost:<web>"
admin = "localhost:<admin>"

[nodes.middle]
address = "localhost:<middle>"
components = ["Middle"]

[nodes.b1]
address = "localhost:<b1>"
components = ["Back"]

[nodes.b2]
address = "localhost:<b2>"
components = ["Back"]
"#;

const NODES: [&str; 4] = ["front", "middle", "b1", "b2"];

#[derive(Clone, Copy, Debug)]
enum Build {
    Released,
    Today,
}

impl Build {
    fn binary(self, name: &str) -> PathBuf {
        match self {
            Self::Released => harness::released("bin").join(name),
            // The released source on today's library. Today's own probe has other interfaces.
            Self::Today if name == "probe" => harness::released("rebuilt").join(name),
            Self::Today => harness::binary(name),
        }
    }

    /// This build's `weaver`, with arguments that are split at spaces.
    fn command(self, site: &Site, args: &str) -> Command {
        let mut command = site.program(self.binary("weaver"));
        command.args(args.split_whitespace());
        command
    }

    fn weaver(self, site: &Site, args: &str) -> Output {
        Output::of(&mut self.command(site, args))
    }

    /// Has this build's `weaver` run a node of the probe that `app` has built.
    fn start(self, site: &Site, node: &str, app: Self) -> Process {
        let mut exec = self.command(site, &format!("exec weaver.toml topology.toml {node}"));
        let process = Process::spawn(exec.arg("--binary").arg(app.binary("probe")));
        process.wait_for(" ready ");
        process
    }

    /// Runs all nodes with nothing of the other build, and returns once they reach each other.
    fn start_all(self, site: &Site) -> [Process; 4] {
        let nodes = NODES.map(|node| self.start(site, node, self));
        self.weaver(site, "status topology.toml --wait 50s").ok();
        nodes
    }

    /// The files for this build's probe, with certificates that the released `weaver` has made.
    fn site(self) -> Site {
        let site = Site::empty();
        site.config("weaver.toml", &self.binary("probe"), "");
        site.write("topology.toml", TOPOLOGY);
        Self::Released.weaver(&site, "certs topology.toml").ok();
        site
    }
}

#[track_caller]
fn assert_kept(released: &BTreeSet<String>, today: &BTreeSet<String>) {
    let lost: Vec<_> = released.difference(today).collect();
    assert!(lost.is_empty(), "these were released, and are gone: {lost:#?}");
}
