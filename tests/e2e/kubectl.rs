//! `weaver deploy --kube` against a stand-in for `kubectl` that refuses, conflicts, dawdles or says nothing.

use std::os::unix::fs::PermissionsExt;

use harness::{Output, Site, assert_has};
use serde_json::json;

use crate::{ONE, probe};

/// A cluster that keeps only the lock, and the files of a release `v0` until those are deleted. A test's own
/// cases come first.
const STAND_IN: &str = r#"#!/bin/bash
echo "$*" >> calls
case "$*" in
CASES
*--dry-run=client*) cat new.json ;;
*'get --ignore-not-found configmap/probe-deploy'*) cat lock.json 2>/dev/null || true ;;
*'get configmaps,'* | *'get --ignore-not-found configmap/probe-v0'*) cat old.json ;;
*create\ * | *replace\ *) sed "s/^.*\"items\":\[//; s/\][^]]*$//; s/,\?\"resourceVersion\":\"[0-9]*\"//; s/\"name\":\"probe-deploy\"/&,\"resourceVersion\":\"$$\"/" | tee lock.json ;;
*delete\ *) [[ $KUBERC == off ]] && : > old.json ;;
esac
"#;

fn files(id: &str) -> serde_json::Value {
    let labels = json!({ "app.kubernetes.io/name": "probe", "app.kubernetes.io/version": id });
    let metadata = json!({ "name": format!("probe-{id}"), "namespace": "n", "labels": labels });
    json!({ "kind": "ConfigMap", "metadata": metadata, "data": { "topology.toml": "" } })
}

fn cluster(cases: &str) -> Site {
    let site = probe("name = 'probe'\nrollout = '0s'", &format!("id = 'v1'\n{ONE}"));
    site.write("bin/kubectl", &STAND_IN.replace("CASES", cases));
    std::fs::set_permissions(site.path("bin/kubectl"), PermissionsExt::from_mode(0o755)).unwrap();
    site.write("new.json", &files("v1").to_string());
    site.write("old.json", &files("v0").to_string());
    site.write("lock.json", r#"{"kind":"ConfigMap","metadata":{"name":"probe-deploy","resourceVersion":"1"},"data":{}}"#);
    site
}

fn deploy(site: &Site) -> Output {
    let path = format!("{}:{}", site.path("bin").display(), std::env::var("PATH").unwrap());
    Output::of(
        site.command("deploy weaver.toml topology.toml --kube .")
            .env("PATH", path)
            .env("KUBERC", "mine"),
    )
}

fn calls(site: &Site, verb: &str) -> usize {
    site.read("calls").matches(&format!(" {verb} ")).count()
}

#[test]
fn the_users_preferences_are_turned_off_and_a_deletion_that_does_nothing_is_seen() {
    let site = cluster("");
    assert_has(&deploy(&site).ok(), &["release v1 is live"]);
    assert_eq!(site.read("old.json"), "");
    deploy(&cluster("*delete*) ;;")).ends(1, &["configmap/probe-v0 is still there"]);
}

#[test]
fn a_refusal_or_an_empty_answer_ends_the_run_at_once() {
    for (answer, cause) in [
        ("echo Forbidden >&2; exit 1", "Forbidden"),
        ("", "has printed nothing"),
        ("echo '{'", "cannot read"),
    ] {
        let site = cluster(&format!("*replace*) {answer} ;;"));
        deploy(&site).ends(1, &["cannot take the lock", cause]);
        assert_eq!([calls(&site, "replace"), calls(&site, "apply")], [1, 0]);
    }
    deploy(&cluster("*client*) ;;")).ends(78, &["does not hold the release `v1`"]);
}

#[test]
fn a_conflict_is_tried_again_and_a_lock_that_another_has_taken_ends_the_run() {
    let conflict = r#"sed -i 's/"resourceVersion":"/&9/; s/"renewal":"/&9/' lock.json; echo Conflict >&2; exit 1"#;
    let at = |turn: u32| {
        format!("*replace*) [[ $(grep -c replace calls) != {turn} ]] || {{ {conflict}; }} ;;&")
    };
    deploy(&cluster(&at(1))).ok();
    let site = cluster(&at(2).replace("!= 2", "== 1"));
    deploy(&site).ends(1, &["has lost its lock"]);
    assert_ne!(site.read("old.json"), "");
}

#[test]
fn the_lock_is_renewed_during_a_slow_call() {
    let until_renewed = "cp lock.json before; while cmp -s lock.json before; do sleep 0.1; done";
    deploy(&cluster(&format!("*--dry-run=server*) {until_renewed} ;;"))).ok();
}

#[test]
fn a_call_that_never_ends_is_given_up() {
    deploy(&cluster("*client*) exec sleep 600 ;;"))
        .ends(1, &["`kubectl create` has not ended in 25s"]);
}

#[test]
fn files_that_are_too_large_are_refused_before_anything_is_tried() {
    let site = cluster("");
    let mut large = files("v1");
    large["data"]["large"] = "a".repeat(300 << 10).into();
    site.write("new.json", &large.to_string());
    deploy(&site).ends(78, &["configmap/probe-v1 has 300 KiB"]);

    let site = probe(
        &format!("# {}", "a".repeat(300 << 10)),
        &format!("id = 'v1'\ntls.enabled = false\n{}", ONE.replace("localhost", "")),
    );
    site.weaver("render kube weaver.toml topology.toml --image a --out out")
        .ends(78, &["less than 256 KiB"]);
    let site = probe("[Back]\napi_key = { file = 'key' }", ONE);
    site.write("key", &"a".repeat(1020 << 10));
    for command in
        ["render systemd weaver.toml topology.toml --out out", "deploy weaver.toml topology.toml"]
    {
        site.weaver(command).ends(78, &["node `all`", "at most 1 MiB"]);
    }
}
