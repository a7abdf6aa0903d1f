//! A singleton's `run`, and the rounds of its schedules.

use harness::{Process, Site, assert_has, eventually};

use crate::{ONE, await_journal, probe, status};

const FIRE: &str = "fire topology.toml Billing.yearly";

fn billing() -> Site {
    probe("args = ['billing']", &ONE.replace(r#""Back"]"#, r#""Back", "Billing"]"#))
}

fn count(site: &Site, line: &str) -> usize {
    site.read("state/journal").lines().filter(|other| *other == line).count()
}

#[test]
fn a_run_that_has_returned_keeps_its_lock_against_the_bare_binary() {
    let site = billing();
    let [node] = site.start(["all"]);
    await_journal(&site, "billing runs");
    assert_has(&site.weaver("status topology.toml").ok(), &["RUNS", "Main Billing(ended)"]);
    let bare = Process::spawn(site.program(harness::binary("probe")).arg("billing"));
    bare.wait_for("will run once another process lets go");
    assert_eq!(count(&site, "billing runs"), 1);
    node.stop().ok();
    eventually("the other has its turn", || count(&site, "billing runs") == 2);
}

#[test]
fn status_fails_once_a_run_has_waited_for_long() {
    let site = billing();
    site.write(
        "other.toml",
        &site
            .read("topology.toml")
            .replace(&site.port("all").to_string(), "<other>")
            .replace(&site.port("web").to_string(), "<other-web>"),
    );
    let other = site.spawn("exec weaver.toml other.toml all");
    await_journal(&site, "billing runs");
    site.weaver("fire other.toml Billing.yearly").ok();
    let _node = site.start(["all"]);
    assert_has(
        &site.weaver("status topology.toml").ok(),
        &["Billing(waiting)", "has not been due yet"],
    );
    site.weaver(FIRE).ends(1, &["the `run` of `Billing` on node `all` has not begun"]);
    let waited = || status(&site)[0]["components"][3]["run"]["secs"].as_u64().unwrap();
    for secs in [15, 30] {
        eventually("it goes on waiting", || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            waited() >= secs
        });
    }
    let shown = site.weaver("status topology.toml");
    assert_eq!(shown.code, Some(1));
    assert_has(&shown.stdout, &["the `run` of `Billing` has waited for"]);
    other.stop().ok();
    site.weaver("status topology.toml --wait 10s").ok();
}

#[test]
fn a_stop_waits_for_the_round_of_a_loop_that_was_spawned() {
    let site = billing();
    let [node] = site.start(["all"]);
    await_journal(&site, "billing runs");
    site.write("state/hold", "");
    let _firing = site.spawn(FIRE);
    eventually("the round has begun", || count(&site, "billing") == 1);
    std::thread::scope(|scope| {
        let stopping = scope.spawn(|| node.stop().ok());
        eventually("it drains", || site.weaver("status topology.toml").stdout.contains("draining"));
        std::fs::remove_file(site.path("state/hold")).unwrap();
        stopping.join().unwrap();
    });
    assert_eq!(count(&site, "billed"), 1);
}

#[test]
fn a_fired_round_is_a_success_and_with_retry_a_cut_one_runs_again() {
    let site = billing();
    let [mut node] = site.start(["all"]);
    await_journal(&site, "billing runs");
    site.weaver("fire topology.toml Billing.yearli").ends(1, &["`Billing.yearly`"]);
    let successes = || site.weaver("metrics topology.toml schedule_last_success").stdout;
    assert!(!successes().contains("Billing.yearly"));
    site.weaver(FIRE).ok();
    assert_eq!(count(&site, "billed"), 1);
    assert_has(&successes(), &[r#"schedule="Billing.yearly""#]);

    site.write("state/hold", "");
    let firing = site.spawn(FIRE);
    eventually("the round has begun", || count(&site, "billing") == 2);
    assert_has(&site.weaver("status topology.toml").ok(), &["is in the round that was due at"]);
    node.kill();
    firing.wait().ends(1, &["was not seen to finish"]);

    let _node = site.start(["all"]);
    eventually("it has begun again", || count(&site, "billing") == 3);
    assert_eq!(site.weaver("status topology.toml").code, Some(1));
    assert_has(&successes(), &[r#"schedule="Billing.yearly""#]);
    std::fs::remove_file(site.path("state/hold")).unwrap();
    site.weaver("status topology.toml --wait 10s").ok();
    assert_eq!(count(&site, "billed"), 2);
}
