//! Upgrades the notes example with a migration, against PostgreSQL on the controller.

use std::collections::BTreeSet;
use std::time::Duration;

use harness::https::Authority;
use harness::{Clients, Load, Postgres, Site, assert_has, eventually};
use tungstenite::Message;

use super::{LONG, live_release, play, start, weaver};
use crate::{on, site};

const WEB: &str = "h1:443";

fn release(site: &Site, binary: &str, migrate_first: &str) {
    let rest = format!(
        "name = 'notes'\nrollout = '2s'\nenv_file = '.env'\nenv = ['MIGRATE_FIRST={migrate_first}']"
    );
    site.config("weaver.toml", binary.as_ref(), &rest);
    let topology =
        std::fs::read_to_string(harness::root().join("examples/notes/three-hosts.toml")).unwrap();
    let stores = if binary == "./notes" { "[\"Store\"]" } else { "[\"Store\", \"Pins\"]" };
    site.write(
        "topology.toml",
        &(topology.replace("[\"Store\"]", stores) + "\n[limits]\ncall_timeout = '3s'\n"),
    );
}

#[test]
fn an_upgrade_with_a_migration_and_its_rollback_lose_no_request_and_no_row() {
    let site = site(&["weaver", "notes", "notes-next"]);
    let (database, authority) = (Postgres::start("10.77.0.1"), Authority::default());
    site.write(".env", &format!("DATABASE_URL={}\n", database.url()));
    authority.issue(&site, 90);
    release(&site, "./notes", "");
    weaver(&site, "deploy").ends(0, &["migrate"]);
    let first = live_release(&site);
    let readable = "find /opt /srv /etc /var/lib -type f -perm -o+r -size -9 -exec grep -l -e postgres://notes -e 'BEGIN PRIVATE KEY' {} + || true";
    assert_eq!([on("h1", readable), on("h3", readable)], ["", ""]);

    let clients = Clients { pause: Duration::from_millis(130), ..Clients::default() };
    let load = Load::with(clients, || {
        let authority = authority.clone();
        move |n| authority.request(WEB, "POST /notes", &n.to_string())
    });
    let follow = || {
        let secure = authority.connect(WEB, &["http/1.1"]).unwrap();
        tungstenite::client("wss://web.test/live", secure).unwrap().0
    };
    let mut live = follow();
    let migrations = || database.query("SELECT count(*) FROM _sqlx_migrations");

    release(&site, "./notes-next", "SELECT no_such_function()");
    weaver(&site, "deploy").ends(1, &["the task `migrate` has failed", "no_such_function"]);
    assert_eq!((live_release(&site), migrations()), (first.clone(), "2".to_owned()));

    // It outlasts `call_timeout`, and the operator who began it.
    release(&site, "./notes-next", "SELECT pg_sleep(20)");
    let mut lost = start(&site, "deploy");
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the migration runs", || database.query(sleepers) == "1");
    lost.signal(harness::Signal::INT);
    lost.wait_within(LONG, "\n");
    lost.kill();
    play(&site, "deploy", "").ok();
    assert_eq!(migrations(), "3");
    assert_ne!(live_release(&site), first);
    let runs =
        || on("h3", "journalctl -o cat -u 'weaver-notes.migrate.task.service' | grep -c ^Starting");
    assert_eq!(runs(), "3");

    while !matches!(live.read().unwrap(), Message::Close(Some(_))) {}
    assert!(follow().read().unwrap().is_text());
    assert_has(&weaver(&site, "task import -- imported").ok(), &["\n"]);

    weaver(&site, "rollback").ok();
    assert_eq!((live_release(&site), runs()), (first, "3".to_owned()));

    let acknowledged: BTreeSet<String> =
        load.finish().iter().map(|answer| answer.body.trim().to_owned()).collect();
    let rows = database.query("SELECT id FROM notes WHERE text <> 'imported'");
    assert_eq!(rows.lines().map(str::to_owned).collect::<BTreeSet<_>>(), acknowledged);
    println!("{} requests, and as many rows", acknowledged.len());
}
