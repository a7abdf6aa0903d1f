//! Released nodes and today's in one deployment.

use harness::{Process, Site, assert_has};

use crate::Build::{self, Released, Today};

/// The node that takes each of some routing keys.
fn owners(site: &Site) -> Vec<String> {
    let owner = |key| site.get(&format!("/owner?key={key}")).json()[1]["node"].to_string();
    (0..32).map(owner).collect()
}

/// Calls pass from `outer` to `inner` and back to `outer`, and from `outer` to both.
fn call_each_other(outer: Build, inner: Build) {
    let site = outer.site();
    let [front, _middle, _b1, _b2] =
        [("front", outer), ("middle", inner), ("b1", outer), ("b2", inner)]
            .map(|(node, build)| build.start(&site, node, build));
    site.settle();

    let hops = site.get("/relay?user=ann&timeout=20000").json();
    assert_eq!(hops[2]["user"], "ann", "{hops}");
    assert!((1..=20_000).contains(&hops[2]["millis_left"].as_u64().unwrap()), "{hops}");
    assert_has(&site.get("/relay?fail=true").body, &["told to fail"]);
    assert_eq!(site.get("/relay?panic=true").json()["kind"], "panicked");
    // Enough calls to reach both replicas, each large enough to be cut into chunks.
    let blobs = site.get("/blob?size=300000&reply=400000&times=16").json();
    assert_eq!(blobs, serde_json::json!(vec![(400_000, 7); 16]));
    assert_eq!(site.get("/once").status, 200);

    // Two builds must agree on where a key goes.
    let before = owners(&site);
    assert!(before.iter().any(|owner| *owner != before[0]));
    front.stop().ok();
    let _front = inner.start(&site, "front", inner);
    site.settle();
    assert_eq!(owners(&site), before);
}

#[test]
fn released_nodes_call_todays() {
    call_each_other(Released, Today);
}

#[test]
fn todays_nodes_call_released_ones() {
    call_each_other(Today, Released);
}

#[test]
fn a_replica_keeps_its_keys_when_it_is_upgraded() {
    let site = Released.site();
    let [_front, _middle, b1, _b2] = Released.start_all(&site);
    let before = owners(&site);
    b1.stop().ok();
    let _b1 = Today.start(&site, "b1", Today);
    site.settle();
    assert_eq!(owners(&site), before);
}

#[test]
fn todays_weaver_runs_and_inspects_a_released_binary() {
    let site = Released.site();
    assert_eq!(
        site.weaver("check weaver.toml topology.toml").ok(),
        "ok: 3 components on 4 nodes\n"
    );
    assert_has(&site.weaver("describe weaver.toml").ok(), &["probe::Back", "owner(", "[routed]"]);
    // The viewer's is new, and none of the released ones is replaced.
    let made = format!("made {}\n", site.path("pki/viewer.operator.pem").display());
    assert_eq!(site.weaver("certs topology.toml").ok(), made);
    assert_eq!(site.weaver("certs topology.toml").ok(), "all certificates are good\n");

    let up: Process = site.spawn("up weaver.toml topology.toml");
    up.wait_for(&format!("web: http://{}", site.address("web")));
    site.settle();
    assert_eq!(site.get("/relay?log=marker").status, 200);
    assert_has(&site.weaver("logs topology.toml").ok(), &["marker"]);
    assert_has(&site.weaver("metrics topology.toml").ok(), &["probe_logged{"]);
    assert_eq!(site.weaver("call topology.toml Back.settings").ok(), "[\"\",0]\n");
    up.stop().ok();
}

#[test]
fn a_released_binary_is_closed_by_default_too() {
    let site = Released.site();
    let topology = site.read("topology.toml").replace("[tls]\ndir = \"pki\"", "");
    site.write(
        "topology.toml",
        &topology.replace("[nodes.b2]", "[nodes.b2]\ndial_address = '192.0.2.1:1'"),
    );
    let b1 = Today.start(&site, "b1", Released);
    assert!(harness::http::get(site.address("b1"), "/").is_err());
    b1.wait_for("the peer speaks plain text");
}
