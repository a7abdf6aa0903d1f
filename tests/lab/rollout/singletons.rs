//! Rounds of schedules, in rollouts and moves.

use harness::{assert_has, eventually};

use super::{LONG, edit, probe, start, weaver};
use crate::{attempt, on};

const STATE: &str = "/var/lib/weaver/probe";

fn count(host: &str, line: &str) -> usize {
    let journal = attempt(host, &format!("cat {STATE}/journal")).stdout;
    journal.lines().filter(|other| *other == line).count()
}

#[test]
fn a_round_finishes_before_its_node_stops_and_its_record_moves_with_it() {
    let site = probe();
    edit(&site, "weaver.toml", "'timer'", "'billing'");
    edit(&site, "topology.toml", "\"Timer\"", "'Billing'");
    weaver(&site, "deploy").ok();
    let through_a_round = |args: &str, meanwhile: &dyn Fn()| {
        let known = count("h2", "billing");
        on("h2", &format!("touch {STATE}/hold"));
        let firing = site.spawn("fire topology.toml Billing.yearly");
        eventually("the round has begun", || count("h2", "billing") > known);
        meanwhile();
        let deploy = start(&site, args);
        deploy.wait_within(LONG, "let any round of Billing.yearly finish");
        eventually("rounds are paused", || {
            attempt("h2", &format!("test -e {STATE}/.schedule-pause")).code == Some(0)
        });
        (firing, deploy)
    };
    let end_round = |(firing, deploy): (harness::Process, harness::Process)| {
        on("h2", &format!("rm {STATE}/hold"));
        firing.wait().ok();
        deploy.wait_up_to(LONG).ok();
        site.weaver("status topology.toml --wait 10s").ok();
    };
    end_round(through_a_round("deploy --strategy rolling", &|| {
        edit(&site, "weaver.toml", "./probe", "./probe-v2")
    }));

    let mut moving =
        through_a_round("deploy --yes", &|| edit(&site, "topology.toml", "h2:9001", "h3:9001"));
    // Even with the controller gone after its commit, the new host waits.
    moving.1.kill();
    let live = || on("h3", "cat /opt/weaver/probe/live");
    eventually("the trial is over", || live().contains(r#""is_rolling_out":false"#));
    assert_has(&site.weaver("status topology.toml").stdout, &["Billing(waiting)"]);
    assert_eq!(count("h3", "billing runs"), 0);
    end_round((moving.0, start(&site, "deploy")));
    eventually("it runs there", || count("h3", "billing runs") == 1);
    assert_has(&site.weaver("metrics topology.toml last_success").ok(), &["Billing.yearly"]);
    assert_eq!([count("h2", "billed"), count("h3", "billing")], [2, 0]);
}
