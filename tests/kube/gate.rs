//! Bad releases are turned away.

use harness::assert_has;
use harness::manual::shown;

use crate::app::{App, TOPOLOGY};

const TURNED_AWAY: &str = "turned away, and the old one is live";

/// All but `back` on one node, so that a release is quick to remove.
fn topology() -> String {
    let lines = TOPOLOGY.lines().filter(|line| !line.contains("nodes.middle"));
    Vec::from_iter(lines).join("\n").replace("['Main']", "['Main', 'Middle']")
}

#[test]
fn a_release_that_cannot_serve_gets_no_user() {
    let app = App::new("unfit", "args = ['tasks']", TOPOLOGY);
    app.render("v1", "args = ['tasks']", &topology());
    app.deploy("").ends(0, &["running job/probe-v1-migrate-"]);
    assert!(!app.deploy("").ends(0, &[]).contains("running job/"));
    app.smoothly(|| {
        app.render("v1", "", &topology());
        app.deploy("").ends(78, &["has the id `v1` too", "--strategy rolling"]);

        app.render("v2", "args = ['tasks']\nenv = ['MIGRATE=fail']", &topology());
        assert_has(
            &app.deploy("--dry-run").ok(),
            &["run job/", "probe-v2-back with 2 pods", "remove v1"],
        );
        app.deploy("").ends(1, &["failed", "the table is there already", TURNED_AWAY]);

        app.render("v2", "[Main]\nerror_percent = 100", &topology());
        app.deploy("").ends(1, &["fails the check of /context on `web`", TURNED_AWAY]);

        app.render("v3", "args = ['tasks']\nenv_file = 'key'", &topology());
        app.deploy("--ready-timeout 4")
            .ends(1, &["has not begun", "non-existent secret key", TURNED_AWAY]);
        assert!(!app.kubectl("get jobs").contains("v3"));

        app.render("v3", "", &topology());
        app.site.write("other/topology.toml", &app.site.read("topology.toml"));
        app.site.weaver("certs other/topology.toml").ok();
        app.give_certificate("front", "other/pki");
        app.deploy("--ready-timeout 15").ends(1, &["is not Ready", TURNED_AWAY]);
    });
    assert_eq!(app.releases(), ["v1"]);
}

#[test]
fn a_release_that_fails_its_users_is_turned_away_even_if_the_run_is_cut_off() {
    let app = App::new("failing", "", TOPOLOGY);
    let topology = topology().replace("rollout.checks", "# ");
    app.render("v1", "", &topology);
    app.deploy("").ok();

    // These clients reach the new release only if the old one sends them on.
    let load = app.load(true);
    app.render("v2", "[Main]\nerror_percent = 100", &topology);
    app.site.write("weaver.toml", &app.site.read("weaver.toml").replace("'4s'", "'60s'"));
    app.deploy("").ends(1, &["got a 5xx status; the old release had 0 of", TURNED_AWAY]);
    let statuses = Vec::from_iter(load.outcomes().into_iter().map(|own| own.1.unwrap().status));
    assert!(statuses.contains(&500) && statuses.ends_with(&[200; 8]));
    assert_eq!((app.live(), app.releases()), ("v1".to_owned(), vec!["v1".to_owned()]));

    let load = app.load(false);
    app.render("v2", "[Main]\nsleep = 1500", &topology);
    app.deploy("").ends(1, &["were slow or got no answer", TURNED_AWAY]);
    drop(load);

    app.render("v3", "", &topology);
    app.site.write("weaver.toml", &app.site.read("weaver.toml").replace("'4s'", "'60s'"));
    app.smoothly(|| {
        let mut run = app.start_deploy("");
        run.wait_for("giving it the traffic");
        harness::eventually("it has the traffic", || app.live() == "v3");
        run.kill();
        harness::eventually("the traffic has returned", || app.live() == "v1");
        harness::eventually("no connection is kept to the new release", || {
            app.pods("front").len() == 1
        });
        app.render("v1", "", &topology);
        app.deploy("").ends(0, &["undoing an earlier run"]);
    });
    assert_eq!((app.live(), app.releases()), ("v1".to_owned(), vec!["v1".to_owned()]));
    assert_eq!(app.kubectl("get jobs,roles -o name"), "");
}

#[test]
fn a_run_that_was_cut_off_and_finished_by_hand_is_not_undone() {
    let app = App::new("by-hand", "", TOPOLOGY);
    app.render("v1", "", &topology());
    app.follow(&shown("kubernetes.md", "--kube kube")).ok();
    std::fs::rename(app.site.path("kube"), app.site.path("old")).unwrap();
    app.render("v2", "", &topology());
    let mut run = app.start_deploy("");
    run.wait_for("giving it the traffic");
    run.kill();
    app.kubectl("apply -f kube/traffic.yaml");
    app.kubectl("delete -f old/release.yaml");
    // This spares the wait for a run that has died.
    app.kubectl(r#"patch configmap probe-deploy -p {"data":{"holder":""}}"#);
    harness::eventually("the old release has gone", || app.pods("front").len() == 1);

    // With another authority, the operator cannot judge a release, and so gives it no user.
    std::fs::remove_dir_all(app.site.path("pki")).unwrap();
    app.site.weaver("certs topology.toml").ok();
    app.render("v3", "", &topology());
    app.smoothly(|| {
        let said = app
            .deploy("")
            .ends(1, &["no whole release to go back to", "cannot be judged", TURNED_AWAY]);
        assert!(!said.contains("giving it the traffic"));
    });
    assert_eq!(app.releases(), ["v2"]);
}
