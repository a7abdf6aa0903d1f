//! Files of settings reach the hosts privately, and what a node prints reaches its logs.

use harness::{Process, assert_has, eventually, http};

use super::{LONG, probe, start, weaver};
use crate::on;

#[test]
fn settings_are_shipped_privately_by_a_deploy_and_over_ssh() {
    let site = probe();
    site.write(
        "topology.toml",
        &format!("settings = ['live/a.yaml']\n{}", site.read("topology.toml")),
    );
    site.write("live/a.yaml", "Back: { code: live, api_key: { file: live.key } }");
    site.write("live.key", "12345");
    std::fs::remove_file(site.path("key")).unwrap();
    let ask = |args: &str| {
        Process::spawn(site.program(site.path("weaver")).args(args.split(' '))).wait().ok()
    };
    let assert_settings =
        || assert_has(&ask("call topology.toml Back.settings {}"), &["\"live\"", "5"]);

    weaver(&site, "deploy").ok();
    assert_settings();
    assert_eq!(on("h2", "stat -c '%a %U' /opt/weaver/probe/releases/*/live/a.yaml"), "600 root");
    http::get("h1:80", "/work?print=hello").unwrap();
    eventually("it is among the logs", || {
        ask("logs topology.toml source==\"stdout\"").contains("hello")
    });
    weaver(&site, "remove --yes").ok();

    let up = start(&site, "up --ssh");
    up.wait_within(LONG, "ready: ");
    assert_settings();
    up.stop().ok();
}
