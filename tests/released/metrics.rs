//! What dashboards and probes rely on: the names and labels of metrics, and the routes.

use std::collections::BTreeSet;

use harness::{Output, http};

use crate::Build::{self, Released, Today};
use crate::assert_kept;

/// The status of each route, the type of each metric, and the labels of each series.
fn exposed(build: Build) -> BTreeSet<String> {
    let site = build.site();
    let _nodes = build.start_all(&site);
    site.get("/relay");
    site.get("/work?fail=true");
    let routes = [
        ("admin", "/healthz"),
        ("admin", "/readyz"),
        ("admin", "/metrics"),
        ("web", "/debug/weaver/healthz"),
    ];
    let mut found = BTreeSet::from(routes.map(|(port, path)| {
        format!("{path} answers {}", http::get(site.address(port), path).unwrap().status)
    }));
    for line in http::get(site.address("admin"), "/metrics").unwrap().body.lines() {
        let (name, labels) = line.split_once(['{', ' ']).unwrap();
        if name == "#" {
            found.extend(labels.strip_prefix("TYPE ").map(str::to_owned));
        } else {
            let labels = labels.split(',').filter_map(|label| Some(label.split_once("=\"")?.0));
            found.extend(labels.map(|label| format!("{name} by {label}")));
        }
    }
    found
}

#[test]
fn metrics_and_routes_are_still_there() {
    let [released, today] = [Released, Today].map(exposed);
    for sample in ["serviceweaver_method_count by caller", "process_threads gauge"] {
        assert!(released.contains(sample), "{sample} is not among {released:#?}");
    }
    assert_kept(&released, &today);
}

/// Some metrics appear only after a rare event, so their names are looked for in the sources.
#[test]
fn rare_metrics_are_still_declared() {
    let [released, today] = [harness::released("tree"), harness::root().to_owned()].map(|tree| {
        let mut grep = std::process::Command::new("grep");
        grep.args(["-rhoE", "\"serviceweaver_[a-z_]+\""]).arg(tree.join("weavelet/src"));
        Output::of(&mut grep).ok().lines().map(str::to_owned).collect::<BTreeSet<_>>()
    });
    assert!(released.contains("\"serviceweaver_log_dropped_count\""));
    assert_kept(&released, &today);
}
