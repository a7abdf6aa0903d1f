//! Arm binaries under qemu, beside x86-64 ones. `tests/arm/run` runs these on the controller of a lab.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

use std::path::{Path, PathBuf};
use std::process::Command;

use harness::manual::shown;
use harness::{Output, Process, Site, assert_has, http, shipped};

fn arm(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("WEAVER_TEST_ARM").expect("run this with tests/arm/run")).join(name)
}

/// The Arm build of `weaver`, on what passes for an Arm machine.
fn arm_weaver(site: &Site, args: &str) -> Command {
    let mut command = site.program(harness::root().join("tests/arm/as-arm"));
    command.arg(arm("weaver")).args(args.split_whitespace());
    command
}

fn start_on_arm(site: &Site, app: &str, node: &str) -> Process {
    let mut command = arm_weaver(site, &format!("exec weaver.toml topology.toml {node} --binary"));
    Process::spawn(command.arg(arm(app)))
}

#[test]
fn both_call_each_other_over_tls_and_route_keys_alike() {
    let topology = "tls.dir = 'pki'
        nodes.arm-asker = { address = 'localhost:<a>', components = ['Asker'] }
        nodes.x86-asker = { address = 'localhost:<b>', components = ['Asker'] }
        nodes.arm-owner = { address = 'localhost:<c>', components = ['Owner'] }
        nodes.x86-owner = { address = 'localhost:<d>', components = ['Owner'] }";
    let site = Site::new("keyed", "", topology);
    site.weaver("certs topology.toml").ok();
    let _arm = ["arm-asker", "arm-owner"].map(|node| start_on_arm(&site, "keyed", node));
    let _x86 = site.start(["x86-asker", "x86-owner"]);
    site.settle();
    let [from_arm, from_x86] = ["arm-asker", "x86-asker"].map(|node| {
        site.weaver(&format!(r#"call topology.toml Asker.owners {{"keys":40}} --node {node}"#)).ok()
    });
    assert_eq!(from_arm, from_x86);
    assert!(from_arm.contains("aarch64") && from_arm.contains("x86_64"), "{from_arm}");
}

#[test]
fn collatz_runs_on_both_at_once() {
    let topology = format!("tls.dir = 'pki'\n{}", shipped("collatz/three-nodes.toml"));
    let site = Site::new("collatz", "", &topology);
    Output::of(&mut arm_weaver(&site, "certs topology.toml")).ok();
    let _arm = ["front", "odd"].map(|node| start_on_arm(&site, "collatz", node));
    let _x86 = site.start(["even"]);
    site.settle();
    assert_eq!(site.get("/?x=6").body, "6\n3\n10\n5\n16\n8\n4\n2\n1\n");
}

#[test]
fn an_operator_on_x86_checks_and_renders_for_arm() {
    let site = Site::new("collatz", "", &shipped("collatz/three-nodes.toml"));
    site.config("weaver.toml", &arm("collatz"), "");
    assert_has(&site.weaver("check weaver.toml topology.toml").ok(), &["3 components"]);
    site.weaver("render systemd weaver.toml topology.toml --out units").ok();
    site.weaver("certs topology.toml").ok();
    let render = "render kube weaver.toml topology.toml --image collatz:1 --out kube";
    site.weaver(render).ends(78, &["built for Linux on aarch64", "--cli"]);
    Output::of(site.command(render).arg("--cli").arg(arm("weaver"))).ok();

    // A node is never emulated, and without qemu the remedy is named.
    site.weaver("exec weaver.toml topology.toml odd").ends(78, &["built for Linux on aarch64"]);
    Output::of(site.command("check weaver.toml topology.toml").env("PATH", "/nowhere"))
        .ends(78, &["install qemu-user"]);
    site.write("topology.toml", &site.read("topology.toml").replace("\"Odd\"", "\"Od\""));
    site.weaver("check weaver.toml topology.toml").ends(78, &["did you mean `Odd`"]);
}

#[test]
fn an_operator_on_arm_deploys_to_an_x86_host() {
    let topology = "[nodes.all]\naddress = ':9000'\nhosts = 'h1'
        components = ['Main', 'Odd', 'Even']\nlisteners.collatz = ':80'";
    let site = Site::new("collatz", "rollout = '1s'", topology);
    // The manual's commands, with the two architectures changing places.
    std::fs::create_dir(site.path("arm")).unwrap();
    std::fs::copy(harness::binary("weaver"), site.path("arm/weaver")).unwrap();
    let as_arm = harness::root().join("tests/arm/as-arm");
    let own = format!("weaver() {{ {as_arm:?} {:?} \"$@\"; }}", arm("weaver"));
    site.follow(&format!("{own}\n{}", shown("deploying.md", "--cli"))).ok();
    assert_eq!(http::get("h1:80", "/?x=4").unwrap().body, "4\n2\n1\n");
    Output::of(&mut arm_weaver(&site, "status topology.toml")).ok();
}
