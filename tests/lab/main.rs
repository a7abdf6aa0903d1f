//! Deploys to three hosts with real systemd and sshd. `tests/lab/run` runs each of these on the
//! controller of a fresh lab.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod backups;
mod manual;
mod network;
mod rollout;
mod ssh;
mod systemd;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use harness::{Clients, Load, Output, Site};

/// The front on h1, and the rest on both h2 and h3.
const SPREAD: &str = r#"
id = "v1"
[nodes.front]
address = ":9000"
dial_address = "h1:9000"
components = ["Main"]
listeners.web = ":8000"
admin = ":9100"

[nodes.middle]
address = ":9001"
dial_address = "h2:9001"
components = ["Middle"]

[nodes.back]
address = ":9002"
dial_address = ["h2:9002", "h3:9002"]
components = ["Back"]
"#;

/// A directory with these binaries in it, stripped so that they are quick to copy.
fn site(binaries: &[&str]) -> Site {
    assert!(Path::new("/run/lab").exists(), "run this with tests/lab/run");
    let site = Site::empty();
    for name in binaries {
        Output::of(site.program("strip").arg(harness::binary(name)).args(["-o", name])).ok();
    }
    site
}

fn attempt(host: &str, script: &str) -> Output {
    Output::of(Command::new("ssh").args([host, &format!("set -e; {script}")]))
}

#[track_caller]
fn on(host: &str, script: &str) -> String {
    attempt(host, script).ok().trim().to_owned()
}

/// The same for a host that cannot be reached.
#[track_caller]
fn inside(host: &str, script: &str) -> String {
    let mut lab = Command::new(harness::root().join("tests/lab/lab.sh"));
    Output::of(lab.args(["_exec", host, "sh", "-c", script])).ok().trim().to_owned()
}

/// Copies files of the site into a directory, whose name is given as the shell should see it.
#[track_caller]
fn copy(site: &Site, files: &str, host: &str, dir: &str) {
    let script = format!("tar -c {files} | ssh {host} \"$0\"");
    Output::of(site.program("sh").args([
        "-c",
        &script,
        &format!("mkdir -p {dir} && tar -x -C {dir}"),
    ]))
    .ok();
}

/// Steady, and light enough to leave the cores to Ansible.
fn load(address: &str, path: &str) -> Load {
    Load::of(Clients { pause: Duration::from_millis(130), ..Clients::default() }, address, path)
}

/// Drops all packets to and from a host, on the controller's bridge.
fn partition(host: &str, is_cut: bool) {
    let state = if is_cut { "0" } else { "3" };
    Output::of(Command::new("bridge").args([
        "link",
        "set",
        "dev",
        &format!("v-{host}"),
        "state",
        state,
    ]))
    .ok();
}
