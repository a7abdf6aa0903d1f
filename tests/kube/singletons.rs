//! A singleton never runs twice, and a node keeps its state.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use harness::manual::shown;
use harness::{Clients, Load, eventually, http, wait_for};

use crate::app::App;

const TOPOLOGY: &str = "
    tls.dir = 'pki'
    nodes.front = { address = ':9000', components = ['Main', 'Middle', 'Back'], listeners.web = ':80' }
    nodes.middle = { address = ':9001', components = ['Timer'], kube.volumes.'/state' = 'data' }
    nodes.back = { address = ':9002', components = ['Back'] }";

/// An app with its claim, and a function that waits until the timer has begun or ended this often.
fn with_claim(name: &'static str, mode: &str) -> (App, impl Fn(usize) -> String) {
    let (app, dir) =
        (App::new(name, "args = ['timer']", TOPOLOGY), Path::new("/var/lib").join(name));
    std::fs::create_dir(&dir).unwrap();
    std::fs::set_permissions(&dir, PermissionsExt::from_mode(0o777)).unwrap();
    let common = format!("accessModes: [{mode}], storageClassName: {name}");
    let objects = [
        format!(
            "kind: PersistentVolume\nmetadata: {{ name: {name} }}\nspec: {{ {common}, capacity: {{ storage: 1Mi }}, hostPath: {{ path: {} }} }}",
            dir.display()
        ),
        format!(
            "kind: PersistentVolumeClaim\nmetadata: {{ name: data }}\nspec: {{ {common}, resources: {{ requests: {{ storage: 1Mi }} }} }}"
        ),
    ];
    app.site
        .write("claim.yaml", &objects.map(|own| format!("---\napiVersion: v1\n{own}\n")).concat());
    app.kubectl("apply -f claim.yaml");
    let journal = move |lines| {
        let read = || std::fs::read_to_string(dir.join("journal")).unwrap_or_default();
        eventually("the timer has begun", || read().lines().count() >= lines);
        // The lock in the state directory must not do the cluster's work.
        let files = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
        files
            .filter(|path| path.extension().is_some())
            .for_each(|path| std::fs::remove_file(path).unwrap());
        read().replace("timer ", "").replace('\n', ", ")
    };
    (app, journal)
}

#[test]
fn a_singleton_runs_once_through_a_deletion_and_an_upgrade() {
    let (app, journal) = with_claim("singleton", "ReadWriteOnce");
    app.deploy("").ok();
    journal(1);
    app.kubectl("delete pod probe-v1-middle-0");
    assert_eq!(journal(3), "on v1, off v1, on v1, ");
    app.render("v2", "args = ['timer']", TOPOLOGY);
    app.smoothly(|| drop(app.deploy("").ok()));
    assert_eq!(journal(5), "on v1, off v1, on v1, off v1, on v2, ");
    assert_eq!(app.releases(), ["v2"]);

    app.render("v3", "args = ['timer']\nenv = ['TIMER_FAILS=1']", TOPOLOGY);
    app.deploy("").ends(1, &["the timer is told to fail", "the old one is live"]);
    assert_eq!((app.live(), app.releases()), ("v2".to_owned(), vec!["v2".to_owned()]));
    eventually("the old timer runs again", || journal(8).ends_with("on v2, "));
}

#[test]
fn a_claim_for_one_pod_is_handed_on_in_place_and_handed_back() {
    let (app, journal) = with_claim("exclusive", "ReadWriteOncePod");
    app.deploy("").ok();
    journal(1);
    app.render("v2", "args = ['timer']", TOPOLOGY);
    app.deploy("")
        .ends(78, &["is ReadWriteOncePod", "keep the id `v1` and pass `--strategy rolling`"]);
    app.render(
        "v1",
        "args = ['timer']",
        &TOPOLOGY.replace("['Back']", "['Back'], kube.volumes.'/state' = 'more'"),
    );
    app.deploy("--strategy rolling").ends(78, &["would run beside the pods that it replaces"]);
    app.smoothly(|| {
        app.render("v1", "args = ['timer']\n# changed", TOPOLOGY);
        app.follow(&shown("kubernetes.md", "--strategy rolling")).ok();
        assert_eq!(journal(3), "on v1, off v1, on v1, ");
        app.render("v1", "args = ['timer']\n[Middle]\nstart = 'fail'", TOPOLOGY);
        app.deploy("--strategy rolling")
            .ends(1, &["failed to start", "told to fail", "turned away"]);
    });
    assert!(!app.kubectl("get configmap probe-v1 -o yaml").contains("'fail'"));
    assert!(journal(3).ends_with("on v1, "));
}

#[test]
fn a_singleton_with_failover_passes_from_pod_to_pod_and_from_release_to_release() {
    const TOPOLOGY: &str = "
        tls.dir = 'pki'
        nodes.front = { address = ':9000', components = ['Main', 'Back', 'Porter'], listeners = { web = ':80', gate = ':81' } }
        nodes.middle = { address = ':9001', components = ['Middle'] }
        nodes.back = { address = ':9002', components = ['Keeper'], kube.replicas = 2 }";
    let began = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let app = App::new("failover", "args = ['failover']", TOPOLOGY);
    app.deploy("").ok();
    let gate = app.kubectl("get service probe-gate -o jsonpath={.spec.clusterIP}") + ":81";
    let term_after = |earlier: u64| {
        let term =
            || http::get(&gate, "/").ok().filter(|answer| answer.status == 200)?.json()[1].as_u64();
        wait_for("a later holder answers", || term().filter(|term| *term > earlier))
    };
    // No earlier cluster can have given out a term as high.
    let first = term_after(began);
    let load =
        Load::of(Clients { pause: Duration::from_millis(100), ..Clients::default() }, &gate, "/");
    let holder = app.kubectl("get leases -o jsonpath={.items[0].spec.holderIdentity}");
    app.kubectl(&format!("delete pod {}", holder.split_once('/').unwrap().0));
    let second = term_after(first);
    app.render("v2", "args = ['failover']", TOPOLOGY);
    app.deploy("").ok();
    term_after(second);
    load.finish();
    eventually("a round has run", || {
        app.kubectl("logs -l app.kubernetes.io/component=back").contains("a round of")
    });
}
