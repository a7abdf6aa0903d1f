//! Schedules, and the app's own spans and loggers.

use std::time::{SystemTime, UNIX_EPOCH};

use harness::{Site, assert_has, eventually, http, wait_for};
use serde_json::Value;

use crate::{ONE, probe};

const JOBS: &str = r#"
[nodes.clock]
address = "localhost:<clock>"
components = ["Reports"]

[nodes.books]
address = "localhost:<books>"
components = ["Ledger"]
"#;

fn with_schedule(settings: &str) -> Site {
    probe(&format!("args = ['schedule']\n{settings}"), &format!("{ONE}{JOBS}"))
}

fn rounds(site: &Site) -> Vec<u64> {
    site.read("state/journal").lines().map(|line| line["due ".len()..].parse().unwrap()).collect()
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

#[test]
fn a_due_time_runs_once_across_restarts_and_beside_another_release() {
    let site = with_schedule("");
    let _books = site.start(["books"]);
    for _ in 0..4 {
        let ([mut clock], known) = (site.start(["clock"]), rounds(&site).len());
        eventually("a round has run", || rounds(&site).len() > known);
        clock.kill();
    }
    site.write(
        "other.toml",
        &site.read("topology.toml").replace(&site.port("clock").to_string(), "<other>"),
    );
    let ([first], second) =
        (site.start(["clock"]), site.spawn("exec weaver.toml other.toml clock"));
    for running in [first, second] {
        let known = rounds(&site).len();
        eventually("two rounds have run", || rounds(&site).len() > known + 1);
        running.stop().ok();
    }
    assert!(rounds(&site).is_sorted_by(|a, b| a < b), "{:?}", rounds(&site));
}

#[test]
fn nothing_runs_at_the_start_and_what_was_missed_runs_once() {
    // It is due at a minute that is half an hour away.
    let minute = (now() / 60 + 30) % 60;
    let site = with_schedule(&format!("[Reports]\noften = '{minute} * * * *'"));
    let [_all, _books, clock] = site.start(["all", "books", "clock"]);
    let shown = || site.weaver("status topology.toml").stdout;
    assert_has(
        &shown(),
        &["`Reports.often`", "has not been due yet", &format!(":{minute:02}:00Z")],
    );
    let name = wait_for("it has noted its start", || {
        let names = std::fs::read_dir(site.path("state")).unwrap().flatten();
        names
            .map(|entry| entry.file_name().into_string().unwrap())
            .find(|name| name.ends_with("often.json"))
    });
    clock.stop().ok();
    assert_eq!(rounds(&site), [0; 0]);

    let mut record: Value = serde_json::from_str(&site.read(&format!("state/{name}"))).unwrap();
    record["since"] = (now() - 5 * 3600).into();
    site.write(&format!("state/{name}"), &record.to_string());
    for _ in 0..2 {
        let [clock] = site.start(["clock"]);
        eventually("it has caught up", || shown().contains("was last due at"));
        clock.stop().ok();
    }
    let [due] = rounds(&site)[..] else { panic!("{:?}", rounds(&site)) };
    assert!(due / 60 % 60 == minute && now() - due < 3600);
}

#[test]
fn a_round_that_a_stop_cuts_short_fails_the_status_until_another_has_finished() {
    let site = with_schedule("[Reports]\noften = '0 0 1 1 *'");
    site.write(
        "topology.toml",
        &format!("limits.drain_timeout = '200ms'\n{}", site.read("topology.toml")),
    );
    let [_all, _books, clock] = site.start(["all", "books", "clock"]);
    let fire = || {
        eventually("its `run` has begun", || {
            !site.weaver("status topology.toml").stdout.contains("(waiting)")
        });
        site.spawn("fire topology.toml Reports.often")
    };
    site.write("state/hold", "");
    let _firing = fire();
    eventually("it has begun", || rounds(&site).len() == 1);
    clock.stop();
    std::fs::remove_file(site.path("state/hold")).unwrap();

    let [clock] = site.start(["clock"]);
    clock.wait_for("the last round of `Reports.often` was cut short");
    let shown = site.weaver("status topology.toml");
    assert_has(&shown.stdout, &["the round of `Reports.often` that was due at", "was cut short"]);
    assert_eq!((shown.code, rounds(&site).len()), (Some(1), 1));
    fire().wait().ok();
    site.weaver("status topology.toml --wait 10s").ok();
}

#[test]
fn a_round_that_says_it_has_failed_is_no_success() {
    let site = with_schedule("[Reports]\noften = '0 0 1 1 *'");
    site.write(
        "topology.toml",
        &format!("limits.call_timeout = '1s'\n{}", site.read("topology.toml")),
    );
    let [_all, books, _clock] = site.start(["all", "books", "clock"]);
    let has_succeeded = || {
        eventually("it is fired", || {
            site.weaver("fire topology.toml Reports.often").code == Some(0)
        });
        site.weaver("metrics topology.toml").stdout.contains("schedule_last_success_seconds{")
    };
    books.stop().ok();
    assert!(!has_succeeded());
    let _books = site.start(["books"]);
    eventually("a round has succeeded", has_succeeded);
}

#[test]
fn a_bad_expression_is_found_by_check() {
    for (bad, why) in [
        ("61 * * * *", "often"),
        ("0 3 * * * Europe/Berln", "neither a time zone"),
        ("0 0 30 2 *", "never due"),
    ] {
        let site = with_schedule(&format!("[Reports]\noften = '{bad}'"));
        site.weaver("check weaver.toml topology.toml").ends(78, &[why]);
    }
}

#[test]
fn the_apps_spans_nest_across_nodes_and_its_entries_name_them() {
    let site = with_schedule("");
    let _nodes = site.start(["books", "clock"]);
    let dashboard = site.spawn(&format!("dashboard topology.toml --port {}", site.port("page")));
    let root = dashboard.printed_path();
    let spans = wait_for("a whole trace has come", || {
        let state = http::get(site.address("page"), &format!("{root}state.json")).unwrap().json();
        state["traces"]
            .as_array()?
            .iter()
            .filter_map(Value::as_array)
            .find(|spans| spans.len() == 5)
            .cloned()
    });
    let child_of = |id: &Value| spans.iter().find(|span| span["parent_id"] == *id);
    let chain: Vec<_> =
        std::iter::successors(child_of(&"".into()), |span| child_of(&span["span_id"])).collect();
    assert_eq!(
        Vec::from_iter(
            chain.iter().map(|span| format!("{} {}", span["node"], span["name"]).replace('"', ""))
        ),
        [
            "clock Reports.often",
            "clock report",
            "clock Ledger.total",
            "books Ledger.total",
            "books sum"
        ]
    );
    assert_has(&chain[4].to_string(), &[r#"["rows","3"]"#]);
    assert_eq!(chain[4]["events"][0]["name"], "summed");
    let query = format!("span_id == {}", chain[4]["span_id"]);
    let found = harness::Output::of(site.command("logs topology.toml").arg(query)).ok();
    assert!(found.lines().count() == 1 && found.contains("summed"), "{found}");
}

#[test]
fn an_app_with_a_logger_of_its_own_is_told_what_is_missing() {
    for (argument, remedy) in
        [("subscriber", "weavelet::logs::layer()"), ("logger", "remove that logger")]
    {
        let site = probe(&format!("args = ['{argument}']"), ONE);
        let node = site.exec("all");
        node.wait_for(remedy);
        site.settle();
        site.weaver("logs topology.toml").ends(0, &["missing from `weaver logs`", remedy]);
    }
}

#[test]
fn describe_shows_the_next_three_times() {
    let shown = with_schedule("[Reports]\noften = '30 3 * * SUN Asia/Tokyo'")
        .weaver("describe weaver.toml")
        .ok();
    let is_time = |line: &&str| line.trim().starts_with("Sun 2") && line.ends_with(" 03:30:00 JST");
    let times = std::collections::BTreeSet::from_iter(shown.lines().filter(is_time));
    assert_eq!(times.len(), 3, "{shown}");
}
