//! Which builds and deployments may talk.

use harness::assert_has;

use crate::{ONE, THREE, call, probe};

#[test]
fn different_ids_never_exchange_a_call_and_both_sides_say_so() {
    let site = probe("", THREE);
    let nodes = [("front", "red"), ("back", "blue")]
        .map(|(node, id)| site.spawn(&format!("exec weaver.toml topology.toml {node} --id {id}")));
    for node in &nodes {
        node.wait_for("node `front` has the deployment id `red`, but node `back` has `blue`")
            .wait_for(" ready ");
    }
    assert_has(&site.get("/work?timeout=200&token=a").body, &["`red`", "`blue`"]);
    assert_eq!(site.read("state/journal"), "");
    assert_has(&site.weaver("status topology.toml").stdout, &["it runs with the id `red`"]);
}

#[test]
fn a_changed_build_may_join_and_its_changed_methods_fail_by_name() {
    let pair = "[nodes.client]\naddress = 'localhost:<c>'\ncomponents = ['Client']\n[nodes.api]\naddress = 'localhost:<a>'\ncomponents = ['Api']";
    let site = probe("args = ['versioned']", &format!("{ONE}{pair}"));
    let [_client, api] = site.start(["client", "api"]);
    assert_eq!(
        call(&site, "Client.try_all", "{}").ok(),
        "[{\"Ok\":1},{\"Ok\":2},{\"Ok\":3},{\"Ok\":5}]\n"
    );

    api.stop().ok();
    let _api = harness::Process::spawn(
        site.command("exec weaver.toml topology.toml api --binary")
            .arg(harness::binary("probe-v2")),
    );
    let expected = [
        "Api.gone: node `api` was built without this method",
        "{\"Ok\":2}",
        "Api.swapped: node `api` was built with `swapped(to: u64, from: u64)",
        "Api.reshaped: node `api` was built with other types",
    ];
    assert_has(&call(&site, "Client.try_all", "{}").ok(), &expected);
}

#[test]
fn slots_are_checked_for_clashes_and_status_finds_the_one_in_use() {
    let site = probe(
        "",
        "slot_offset = 1\n[nodes.a]\naddress = ':9000'\ncomponents = ['Main', 'Middle', 'Back']\nlisteners.web = ':9001'",
    );
    site.weaver("check weaver.toml topology.toml").ends(
        78,
        &["in slot b, node `a` at :9000 moves to port 9001 and clashes with listener `web`"],
    );

    let (low, high) = (site.port("x").min(site.port("y")), site.port("x").max(site.port("y")));
    site.write(
        "topology.toml",
        &format!("slot_offset = {}\n{}", high - low, ONE.replace("<all>", &low.to_string())),
    );
    let node = site.spawn("exec weaver.toml topology.toml all --slot b --id default-0123456789ab");
    node.wait_for(" ready ");
    assert_eq!(
        (crate::status(&site)[0]["slot"].as_str(), site.get("/work").status),
        (Some("b"), 200)
    );
}
