//! Operators who overlap, stop halfway, or lack the keys.

use std::time::{Duration, Instant};

use harness::{Load, Signal, Site, assert_has, eventually};

use super::{
    LONG, assert_smooth, deployed, live_release, play, release, responses, running, start,
    start_play, version, watch_for, weaver,
};
use crate::{load, on};

fn status(site: &Site) -> (Option<i32>, String) {
    let output = site.weaver("status topology.toml");
    (output.code, output.stdout)
}

#[test]
fn a_second_run_waits_for_the_first_whichever_way_it_comes() {
    let site = deployed();
    let load = load("h1:80", "/relay");
    release(&site, "./probe-v2", "");
    watch_for(&site, "5s");
    let first = start_play(&site, "deploy", "");
    first.wait_within(LONG, "Step: watch");
    release(&site, "./probe", "code = 'later'");
    weaver(&site, "deploy").ends(0, &["holds the lock on h1", "deploy ", "waiting up to a minute"]);
    first.wait_up_to(LONG).ok();
    assert_eq!(version(), "one");

    // Two that begin at once may each get some of the hosts.
    let both = [start(&site, "rollback"), start(&site, "rollback")];
    both.into_iter().for_each(|run| drop(run.wait_up_to(LONG).ok()));
    weaver(&site, "rollback").ends(1, &["no earlier release"]);
    assert_eq!(weaver(&site, "releases").ok().matches("succeeded").count(), 5);

    release(&site, "./probe-v2", "");
    watch_for(&site, "10m");
    let endless = start(&site, "deploy");
    endless.wait_for("h1: watch");
    weaver(&site, "rollback").ends(1, &["waiting", "tester@", "try again when that has ended"]);
    assert_has(&status(&site).1, &["ready (on trial)"]);
    assert_has(&status(&site).1, &["ready (standby)"]);
    endless.signal(Signal::INT);
    endless.wait().ends(1, &["it was interrupted", "the hosts went back"]);
    assert_eq!((version(), status(&site).0), ("one".to_owned(), Some(0)));
    assert_smooth(load);
}

#[test]
fn hosts_go_on_judging_and_go_back_when_the_controller_dies() {
    let site = deployed();
    let kill_during_watch = |settings| {
        release(&site, "./probe-v2", settings);
        watch_for(&site, "10m");
        let run = start(&site, "deploy");
        run.wait_for("h1: watch");
        eventually("it is live", || {
            on("h1", "head -1 /opt/weaver/probe/live; grep -c '\"traffic\": 100' /opt/weaver/probe/trial.json || true").ends_with("\n1")
        });
        drop(run);
        Instant::now()
    };
    let load = load("h1:80", "/relay");
    let killed = kill_during_watch("");
    eventually("the new release answers", || version() == "two");
    eventually("the old release is back", || version() == "one");
    println!("back after {:?}", killed.elapsed());
    eventually("status tells", || status(&site).0 == Some(1));
    assert_has(&status(&site).1, &["(abandoned)", "a rollout was abandoned"]);
    assert_has(&weaver(&site, "releases").ok(), &["cut off, so the hosts went back"]);
    assert!(killed.elapsed() < Duration::from_secs(30));
    assert_smooth(load);

    let killed = kill_during_watch("[Main]\nerror_percent = 100");
    let load = Load::start("h1:80", "/relay");
    load.go_on(500);
    let errors: Vec<_> =
        responses(load).into_iter().filter(|response| response.status == 500).collect();
    assert!(
        errors.iter().all(|error| error.times[0] - errors[0].times[0] < Duration::from_secs(2))
            && !errors.is_empty()
    );

    weaver(&site, "rollback").ends(0, &["holds the lock"]);
    assert!(killed.elapsed() < Duration::from_secs(30));
    assert_eq!(
        (version(), running("h2"), status(&site).0),
        ("one".to_owned(), "back middle".to_owned(), Some(0))
    );
}

#[test]
fn the_authority_changes_only_by_name_and_rollbacks_need_no_keys() {
    let site = deployed();
    let (load, first) = (load("h1:80", "/relay"), live_release(&site));
    let keys = || on("h2", "cat /opt/weaver/probe/pki*/* | sha256sum");
    let before = keys();
    std::fs::remove_dir_all(site.path("pki")).unwrap();
    weaver(&site, "deploy").ends(78, &["an authority that is not in", "--new-authority"]);
    assert_has(
        &play(&site, "deploy", "").stdout,
        &["an authority that is not in", "weaver_new_authority"],
    );
    assert!(!site.path("pki").exists());

    release(&site, "./probe", "start = 'fail'");
    weaver(&site, "deploy --new-authority").ends(1, &["told to fail"]);
    assert_eq!(keys(), before);
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy").ends(78, &["another authority than"]);
    weaver(&site, "deploy --new-authority").ok();
    let second = live_release(&site);
    assert_ne!(keys(), before);
    on("h2", "systemctl restart weaver-probe.target");
    site.settle();

    // A renewed certificate reaches the nodes.
    site.weaver("certs topology.toml --days 3000").ok();
    assert_has(&weaver(&site, "deploy").ok(), &["is live"]);
    assert_ne!(live_release(&site), second);

    std::fs::rename(site.path("pki"), site.path("elsewhere")).unwrap();
    for earlier in [&second, &first] {
        play(&site, "rollback", "").ok();
        assert_eq!(&live_release(&site), earlier);
    }
    weaver(&site, "rollback 0000").ends(1, &["know no release `0000`", &first]);
    weaver(&site, &format!("rollback {second:.6}")).ok();
    assert_eq!(version(), "two");
    site.weaver("status topology.toml --tls-dir elsewhere --wait 50s").ok();
    assert_smooth(load);
}
