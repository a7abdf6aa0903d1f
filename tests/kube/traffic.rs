//! No request fails while pods come and go.

use harness::manual::shown;
use harness::{assert_has, eventually};

use crate::app::{App, TOPOLOGY};

const UNCACHED_DNS: &str = "
resources: [kube]
patches:
- target: { kind: Deployment }
  patch: |
    - { op: add, path: /spec/template/spec/dnsPolicy, value: None }
    - op: add
      path: /spec/template/spec/dnsConfig
      value: { nameservers: [10.78.1.1], searches: [uncached.svc.cluster.local] }
";

/// Does `change`, and waits until none of the pods that it is given is left.
fn replace(app: &App, pods: &[String], change: &str) {
    app.kubectl(change);
    app.kubectl(&format!("wait --for=delete --timeout=120s {}", pods.join(" ")));
}

fn come_and_go(app: &App) {
    app.deploy("").ok();
    app.smoothly(|| {
        let all = ["front", "middle", "back"].map(|node| app.pods(node)).concat();
        replace(app, &all, "rollout restart deployment");
    });
    app.smoothly(|| {
        // An only replica, and one of two.
        let pods = [app.pods("middle").remove(0), app.pods("back").remove(0)];
        replace(app, &pods, &format!("delete --wait=false {}", pods.join(" ")));
    });
    app.smoothly(|| {
        app.kubectl("scale deployment/probe-v1-front --replicas=2");
        app.kubectl("scale deployment/probe-v1-back --replicas=1");
        app.kubectl("rollout status deployment/probe-v1-front");
        eventually("a pod has gone", || app.pods("back").len() == 1);
        app.render("v2", "", TOPOLOGY);
        app.deploy("").ends(0, &["starting v2", "stopping probe-v1-front", "v1-middle", "v1-back"]);
    });
    assert_eq!((app.live(), app.releases()), ("v2".to_owned(), vec!["v2".to_owned()]));
    assert_eq!(["front", "middle", "back"].map(|node| app.pods(node).len()), [2, 1, 1]);
}

#[test]
fn pods_come_and_go_while_dns_gives_old_answers() {
    come_and_go(&App::new("cached", "", TOPOLOGY));
}

#[test]
fn pods_come_and_go_while_dns_gives_new_answers() {
    let app = App::new("uncached", "", TOPOLOGY);
    app.site.write("kustomization.yaml", UNCACHED_DNS);
    come_and_go(&app);
}

#[test]
fn plain_kubectl_upgrades_too_and_the_operators_commands_find_the_pods() {
    let app = App::new("plain", "args = ['tasks']", TOPOLOGY);
    app.kubectl("apply -k kube");
    app.kubectl("wait --for=condition=Available --timeout=120s deployment --all");
    std::fs::rename(app.site.path("kube"), app.site.path("old")).unwrap();
    app.site.write("live/a.yaml", "Back: { code: live }");
    app.render("v2", "args = ['tasks']", &format!("settings = 'live/a.yaml'\n{TOPOLOGY}"));
    let weaver = |args: &str| app.site.weaver(args);
    assert_has(
        &weaver("status topology.toml --kube").stdout,
        &["but one with `v1`; pass that with --id"],
    );
    app.smoothly(|| {
        app.follow(&shown("kubernetes.md", "kubectl apply")).ok();
        let old = "pods -l app.kubernetes.io/version=v1,app.kubernetes.io/component";
        app.kubectl(&format!("wait --for=delete --timeout=120s {old}"));
    });
    assert_eq!(app.live(), "v2");

    let status = weaver("status topology.toml --kube --wait 50s").ok();
    assert_has(&status, &["probe-v2-front", "probe-v2-middle", "probe-v2-back", "probe-v2-back"]);
    assert_has(
        &weaver(r#"call topology.toml Back.work {"job":{"log":"hello"}} --kube=probe"#).ok(),
        &["v2"],
    );
    let looks = shown("kubernetes.md", "weaver status");
    let looks = looks.replace("Catalog.list", "Back.settings").replace("import", "ask");
    assert_has(&app.follow(&looks).ok(), &["probe-v2-front", "hello", "live", "11", "back"]);
    assert_has(&weaver("metrics topology.toml probe_logged --kube").ok(), &["probe-v2-back"]);

    // A callee's outage leaves its callers Ready.
    app.kubectl("delete deployment probe-v2-back --cascade=foreground");
    app.kubectl("wait --for=condition=Ready --timeout=0 pods -l app.kubernetes.io/component");
    assert_has(&weaver("status topology.toml --kube").stdout, &["back is down: it has no pod"]);
}
