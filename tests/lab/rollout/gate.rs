//! Releases that are good, and releases that only look healthy.

use std::time::Duration;

use harness::http::{self, Response};
use harness::{Clients, Load, Site, assert_has};

use super::{
    assert_smooth, deployed, edit, play, probe, release, responses, running, version, watch_for,
    weaver,
};
use crate::on;

const BROKEN: &str = "[Main]\nerror_percent = 100\nbare = true";

/// How long bad responses came, and their share of all that came in that time.
#[track_caller]
fn harm(load: Load, is_bad: impl Fn(&Response) -> bool) -> (Duration, f64) {
    let all = responses(load);
    let bad: Vec<_> =
        all.iter().filter(|response| is_bad(response)).map(|response| response.times[1]).collect();
    let span =
        *bad.iter().min().expect("no user has met the bad release")..=*bad.iter().max().unwrap();
    let meanwhile = all.iter().filter(|response| span.contains(&response.times[1])).count();
    println!(
        "{} of {meanwhile} responses were bad, for {:?}",
        bad.len(),
        *span.end() - *span.start()
    );
    // The first bad one opens the span, and so is no fair draw.
    (*span.end() - *span.start(), (bad.len() - 1) as f64 / meanwhile as f64)
}

fn is_500(response: &Response) -> bool {
    response.status == 500
}

fn set_rollout(site: &Site, table: &str) {
    let topology = site.read("topology.toml");
    site.write(
        "topology.toml",
        &format!("{}[rollout]\n{table}", topology.split("[rollout]").next().unwrap()),
    );
}

#[test]
fn a_lone_client_and_kept_connections_lose_nothing_in_upgrades() {
    let site = deployed();
    let lone = Clients { count: 1, pause: Duration::ZERO, keep_connections: false };
    for round in 0..6 {
        let clients =
            if round < 5 { lone } else { Clients { keep_connections: true, ..Clients::default() } };
        let load = Load::of(clients, "h1:80", "/relay?sleep=2");
        release(&site, "./probe", &format!("code = '{round}'"));
        watch_for(&site, "500ms");
        weaver(&site, "deploy").ok();
        assert_smooth(load);
    }
}

#[test]
fn a_release_that_answers_errors_is_turned_away_by_its_hosts() {
    let site = deployed();
    release(&site, "./probe-v2", BROKEN);
    watch_for(&site, "1m");
    let evidence = [
        "h1: ",
        "(100.0%) requests failed or got a 5xx status; the old release had 0 of",
        "was turned away",
    ];
    let load = Load::start("h1:80", "/relay");
    weaver(&site, "deploy").ends(1, &evidence);
    assert!(harm(load, is_500).0 < Duration::from_secs(2));

    let load = Load::start("h1:80", "/relay");
    assert_has(&play(&site, "deploy", "").stdout, &evidence);
    assert!(harm(load, is_500).0 < Duration::from_secs(2));

    // This page hides its failed call behind a 200.
    release(&site, "./probe-v2", "work = 'fail'");
    let load = Load::start("h1:80", "/work?times=1");
    weaver(&site, "deploy").ends(1, &["calls to `Back.work` failed"]);
    assert!(
        harm(load, |response| response.body.contains("told to fail")).0 < Duration::from_secs(2)
    );
    assert_eq!((version(), running("h2")), ("one".to_owned(), "back middle".to_owned()));
    site.settle();

    release(&site, "./probe-v2", BROKEN);
    let load = Load::start("h1:80", "/relay");
    weaver(&site, "deploy --strategy rolling").ends(1, &["requests failed", "the hosts went back"]);
    assert!(harm(load, is_500).0 < Duration::from_secs(2));
    assert_eq!(version(), "one");
    assert_has(&weaver(&site, "deploy --dry-run").ok(), &["h1, h2, h3: start "]);
    release(&site, "./probe", "");
    assert_has(&weaver(&site, "deploy").ok(), &["nothing to do"]);
}

#[test]
fn checks_and_steps_keep_most_users_from_a_bad_release() {
    let site = deployed();
    release(&site, "./probe-v2", BROKEN);
    set_rollout(&site, "checks = [{ listener = 'web', path = '/relay' }]");
    for strategy in ["atomic", "rolling"] {
        let load = Load::start("h1:80", "/relay");
        weaver(&site, &format!("deploy --strategy {strategy}"))
            .ends(1, &["fails the check of /relay on `web`: the status 500"]);
        load.finish();
    }

    set_rollout(&site, "steps = [10]");
    watch_for(&site, "20s");
    for keep_connections in [false, true] {
        let load = Load::of(Clients { keep_connections, ..Clients::default() }, "h1:80", "/relay");
        weaver(&site, "deploy").ends(1, &["with 10% of new connections", "requests failed"]);
        let (time, share) = harm(load, is_500);
        assert!(time < Duration::from_secs(3) && share < 0.15);
    }

    release(&site, "./probe-v2", "");
    set_rollout(&site, "steps = [10, 50]\nchecks = [{ listener = 'web', path = '/relay' }]");
    let load =
        Load::of(Clients { keep_connections: true, ..Clients::default() }, "h1:80", "/relay");
    weaver(&site, "deploy").ends(0, &["ask the checks", "with 10%", "with 50%", "with 100%"]);
    assert_smooth(load);
    assert_eq!(version(), "two");
}

#[test]
fn errors_that_the_old_release_has_too_and_a_quiet_site_stop_no_release() {
    let site = probe();
    release(&site, "./probe", "[Main]\nerror_percent = 30");
    weaver(&site, "deploy").ok();
    let loads = ["/relay", "/work?fail=true"].map(|path| Load::start("h1:80", path));
    loads[0].go_on(200);
    for (strategy, binary) in [("atomic", "./probe-v2"), ("rolling", "./probe")] {
        release(&site, binary, "[Main]\nerror_percent = 30");
        weaver(&site, &format!("deploy --strategy {strategy}")).ok();
    }
    drop(loads);

    // With nobody there, and with 300 files.
    release(&site, "./probe-v2", "");
    (0..300).for_each(|n| site.write(&format!("static/{}/{n}", n % 30), "text"));
    site.write(
        "weaver.toml",
        &site.read("weaver.toml").replace("name =", "files = ['static']\nname ="),
    );
    weaver(&site, "deploy").ok();
    assert_eq!(version(), "two");
    assert_eq!(on("h3", "find /opt/weaver/probe/releases/*/static -type f | wc -l"), "300");
}

#[test]
fn a_release_that_hangs_blocks_dawdles_or_fails_after_its_commit_does_not_stay() {
    let site = deployed();
    let impatient = || {
        Load::with(Clients::default(), || {
            |_| {
                let stream = std::net::TcpStream::connect("h1:80")?;
                stream.set_read_timeout(Some(Duration::from_secs(3)))?;
                http::exchange(|| Ok(stream), "GET /work", &["host: a"], "")
            }
        })
    };
    for (settings, cause) in [
        ("sleep = 600000", "got no answer"),
        ("sleep = 600", "half took 512 ms or more; under the old release half took less than"),
        ("block = 600000", "has all its workers blocked"),
    ] {
        let load = impatient();
        load.go_on(100);
        release(&site, "./probe-v2", &format!("[Main]\n{settings}"));
        weaver(&site, "deploy").ends(1, &[cause, "was turned away"]);
        drop(load.outcomes());
        assert_eq!(version(), "one");
    }

    release(&site, "./probe-v2", "");
    edit(&site, "weaver.toml", "name =", "env = ['TIMER_FAILS=1']\nname =");
    weaver(&site, "deploy").ends(1, &["the timer is told to fail", "has gone on as a rollback"]);
    site.settle();
    assert_eq!(version(), "one");
}

#[test]
fn an_app_of_actix_web_goes_through_a_good_upgrade_and_a_bad_one() {
    let site = crate::site(&["weaver", "probe-actix"]);
    site.write(
        "topology.toml",
        "nodes.all = { address = 'h1:9000', components = ['Main'], listeners.web = ':80' }",
    );
    let deploy = |settings: &str| {
        site.config(
            "weaver.toml",
            "./probe-actix".as_ref(),
            &format!("rollout = '2s'\n[Main]\n{settings}"),
        );
        weaver(&site, "deploy")
    };
    let answer = || http::get("h1:80", "/wait/0").unwrap().body;
    deploy("word = 'one'").ok();
    let load =
        || Load::of(Clients { keep_connections: true, ..Clients::default() }, "h1:80", "/wait/5");
    let during = load();
    deploy("word = 'two'").ok();
    assert_smooth(during);
    assert_eq!(answer(), "two http 10.77.0.1");
    let during = load();
    deploy("fails = true").ends(1, &["got a 5xx status", "was turned away"]);
    assert!(harm(during, is_500).0 < Duration::from_secs(2));
    assert_eq!(answer(), "two http 10.77.0.1");
}
