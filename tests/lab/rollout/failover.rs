//! The notes example loses each of its three hosts, with PostgreSQL and HAProxy on the controller.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use harness::http::{self, Response};
use harness::{Clients, Load, Postgres, Process, Site, eventually, manual, root, wait_for};

use super::{LONG, edit, responses, start, weaver};
use crate::{partition, site};

const HOSTS: [&str; 3] = ["h1", "h2", "h3"];
/// Between two due times, in seconds. It is longer than a takeover, so none may be left out.
const PERIOD: u64 = 20;

fn holder(site: &Site) -> &'static str {
    wait_for("a host holds the lease", || {
        let status = site.weaver("status topology.toml").stdout;
        let line = status.lines().find(|line| line.contains("holds the lease of `Cleaner`, in"))?;
        HOSTS.into_iter().find(|host| line.contains(host))
    })
}

fn control(host: &str, file: &str, value: &str) {
    std::fs::write(format!("/sys/fs/cgroup/{host}/cgroup.{file}"), value).unwrap();
}

/// Clients that add notes. A request with no answer has the status 0.
fn writers() -> Load {
    Load::with(Clients { pause: Duration::from_millis(100), ..Clients::default() }, || {
        |n: usize| {
            let began = Instant::now();
            let lost = |_| Response {
                status: 0,
                head: String::new(),
                body: String::new(),
                times: [began, Instant::now()],
            };
            Ok(http::request("127.0.0.1:80", "POST /notes", &[], &format!("note {n}"))
                .unwrap_or_else(lost))
        }
    })
}

#[test]
fn no_note_job_or_due_time_is_lost_with_any_one_host() {
    let site = site(&["weaver", "notes"]);
    let database = Postgres::start("10.77.0.1");
    site.write(".env", &format!("DATABASE_URL={}\n", database.url()));
    let config = format!(
        "name = 'notes'\nrollout = '2s'\nenv_file = '.env'\n[Cleaner]\nnightly = '*/{PERIOD} * * * * *'"
    );
    site.config("weaver.toml", "./notes".as_ref(), &config);
    let read = |path| std::fs::read_to_string(root().join(path)).unwrap();
    site.write("topology.toml", &read("examples/notes/any-host.toml"));
    site.write("haproxy.cfg", manual::listings(&read("docs/guides/failover.md"), "haproxy")[0].1);
    weaver(&site, "deploy").ok();
    let _haproxy =
        Process::spawn(site.program("/usr/sbin/haproxy").args(["-db", "-f", "haproxy.cfg"]));
    eventually("HAProxy serves", || http::get("127.0.0.1:80", "/notes").is_ok());
    let load = writers();

    let lease =
        |field: &str| database.query(&format!("SELECT entry #>> '{{{field}}}' FROM weaver_leases"));
    let mut losses = Vec::new();
    let mut lose = |host: &str, how: &dyn Fn()| {
        load.go_on(20);
        let lost = Instant::now();
        how();
        wait_for("another holds the lease", || {
            Some(lease("holder,place")).filter(|place| !place.is_empty() && !place.ends_with(host))
        });
        println!("{host} is lost, and another holds the lease after {:.1?}", lost.elapsed());
        losses.push(lost);
        eventually("its time for failures is over", || lost.elapsed() > Duration::from_secs(6));
    };

    let frozen = holder(&site);
    lose(frozen, &|| control(frozen, "freeze", "1"));
    control(frozen, "freeze", "0");

    // The release that is on trial has the listeners, and takes no job.
    let cut = holder(&site);
    edit(&site, "weaver.toml", "'2s'", "'10m'");
    let run = start(&site, "deploy");
    run.wait_within(LONG, ": watch");
    lose(cut, &|| partition(cut, true));
    run.wait_up_to(LONG).ends(1, &["the hosts went back"]);
    edit(&site, "weaver.toml", "'10m'", "'3s'");
    weaver(&site, &format!("deploy --without {cut}")).ok();
    let probe = |port, path| http::get((cut, port), path).map(|answer| answer.status).ok();
    let returned = Instant::now();
    partition(cut, false);
    eventually("its front gives up", || {
        (probe(9100, "/readyz"), probe(8000, "/notes")) == (Some(503), None)
    });
    let given_up = Instant::now();
    assert!(std::net::TcpStream::connect((cut, 8000)).is_err());
    weaver(&site, "deploy").ok();
    assert_eq!((probe(9100, "/readyz"), probe(8000, "/notes")), (Some(200), Some(200)));

    let killed = HOSTS.into_iter().find(|host| ![frozen, cut].contains(host)).unwrap();
    lose(killed, &|| control(killed, "kill", "1"));
    let rounds = || {
        database.query("SELECT extract(epoch FROM due)::bigint FROM cleanings ORDER BY term, due")
    };
    let before = rounds();
    eventually("one more round has run", || rounds() != before);

    let (acknowledged, failed): (Vec<_>, Vec<_>) =
        responses(load).into_iter().partition(|answer| answer.status == 200);
    for Response { times: [began, ended], status, .. } in &failed {
        let lost = losses
            .iter()
            .rfind(|lost| *lost < ended)
            .expect("a request has failed before any loss");
        let is_excused = *began < *lost + Duration::from_secs(5);
        assert!(
            is_excused,
            "{status} after {:?}; the host was back after {:?} to {:?}",
            *began - *lost,
            returned - *lost,
            given_up - *lost
        );
    }
    let after = |answer: &Response| {
        losses
            .iter()
            .map(|lost| answer.times[1].saturating_duration_since(*lost))
            .filter(|time| !time.is_zero())
            .min()
    };
    println!(
        "{} notes, and {} failures, the last {:.1?} after a loss",
        acknowledged.len(),
        failed.len(),
        failed.iter().filter_map(after).max()
    );
    eventually("all jobs are done", || database.query("SELECT count(*) FROM jobs") == "0");
    let indexed = database.query("SELECT id FROM notes WHERE words = 2");
    let indexed = BTreeSet::from_iter(indexed.lines());
    assert!(acknowledged.iter().all(|answer| indexed.contains(answer.body.trim())));
    let dues = Vec::from_iter(rounds().lines().map(|due| due.parse::<u64>().unwrap()));
    assert!(dues.len() > 3 && dues.is_sorted_by(|a, b| a + PERIOD == *b), "{dues:?}");
}

#[test]
fn a_singleton_that_gives_up_its_lease_repeats_no_due_time() {
    let site = site(&["weaver", "notes"]);
    let database = Postgres::start("10.77.0.1");
    site.write(".env", &format!("DATABASE_URL={}\n", database.url()));
    let config =
        "name = 'notes'\nrollout = '1s'\nenv_file = '.env'\n[Cleaner]\nnightly = '*/2 * * * * *'";
    site.config("weaver.toml", "./notes".as_ref(), config);
    let three = std::fs::read_to_string(root().join("examples/notes/any-host.toml")).unwrap();
    site.write("topology.toml", &three);
    weaver(&site, "deploy").ok();
    let holder = holder(&site);
    let rounds = || database.query("SELECT due FROM cleanings ORDER BY due");
    eventually("a round has run", || !rounds().is_empty());

    let other = HOSTS.into_iter().find(|host| *host != holder).unwrap();
    let one = three.split_once("[leases]").unwrap().0;
    site.write("topology.toml", &one.replace("\"h1\", \"h2\", \"h3\"", &format!("'{other}'")));
    weaver(&site, "deploy --yes")
        .ends(0, &["let any round of", "fetch the records of the schedules"]);
    let before = rounds();
    eventually("another round has run", || rounds() != before);
    assert!(rounds().lines().is_sorted_by(|a, b| a < b), "{}", rounds());
}

#[test]
fn a_release_that_is_turned_away_has_taken_no_job_and_one_that_cannot_have_its_lease_is_turned_away()
 {
    let site = site(&["weaver", "notes"]);
    let database = Postgres::start("10.77.0.1");
    site.write(
        ".env",
        &format!("DATABASE_URL={}\nWRONG_URL={}x\n", database.url(), database.url()),
    );
    site.config(
        "weaver.toml",
        "./notes".as_ref(),
        "name = 'notes'\nrollout = '10m'\nenv_file = '.env'",
    );
    let topology = std::fs::read_to_string(root().join("examples/notes/any-host.toml")).unwrap();
    site.write("topology.toml", &topology.replace("\"h1\", \"h2\", ", ""));
    let run = start(&site, "deploy");
    run.wait_within(LONG, ": watch");
    assert_eq!(http::request("h3:8000", "POST /notes", &[], "a note").unwrap().status, 200);
    let added = Instant::now();
    eventually("a worker would have looked twice", || added.elapsed() > Duration::from_secs(2));
    run.stop();
    assert_eq!(database.query("SELECT attempts FROM jobs"), "0");

    edit(&site, "weaver.toml", "'10m'", "'2s'");
    weaver(&site, "deploy").ok();
    eventually("the job is done", || database.query("SELECT words FROM notes") == "2");
    edit(&site, "topology.toml", "DATABASE_URL", "WRONG_URL");
    weaver(&site, "deploy --ready-timeout 5")
        .ends(1, &["the lease of `Cleaner` cannot be had", "does not exist"]);
}
