//! The notes example and leases against real PostgreSQL. Run these with `tests/postgres/run`.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod failover;

use clap::Parser;
use harness::https::Authority;
use harness::manual::shown;
use harness::{Output, Postgres, Signal, Site, assert_has};
use notes::{Flags, Store, StoreError};
use tungstenite::Message;
use tungstenite::protocol::frame::coding::CloseCode;
use weavelet::testing::Test;
use weavelet::{App, Result};

const UP: &str = "up weaver.toml topology.toml";

/// The example's own topology, on loopback.
fn site(database: &Postgres, authority: &Authority) -> Site {
    let topology = harness::shipped("notes/three-hosts.toml")
        .replace("\":443\"", "\"localhost:<web>\"")
        .replace("\":<", "\"localhost:<")
        .lines()
        .filter(|line| !line.starts_with("dial_address"))
        .collect::<Vec<_>>()
        .join("\n");
    let site = Site::new("notes", "name = 'notes'\nenv_file = '.env'", &topology);
    site.write(".env", &format!("DATABASE_URL={}\n", database.url()));
    authority.issue(&site, 90);
    site
}

#[test]
fn it_is_checked_with_no_database_and_no_variable() {
    let site = Site::new("notes", "", &harness::shipped("notes/three-hosts.toml"));
    Authority::default().issue(&site, 90);
    Output::of(site.command("check weaver.toml topology.toml").env_remove("DATABASE_URL")).ok();
    let described = site.weaver("describe weaver.toml").ok();
    assert_has(&described, &["task migrate", "release", "task import", "calls", "Store"]);
}

#[test]
fn it_migrates_serves_https_and_says_goodbye_on_its_websockets() {
    let (database, authority) = (Postgres::start("127.0.0.1"), Authority::default());
    let site = site(&database, &authority);
    let (up, web) = (site.spawn(UP), site.address("web"));
    up.wait_for(&format!("web: https://{web}"));
    let secure = authority.connect(&web, &["http/1.1"]).unwrap();
    let (mut live, _) = tungstenite::client("wss://web.test/live", secure).unwrap();

    assert_eq!(authority.request(&web, "POST /notes", "first").unwrap().body, "1\n");
    assert_eq!(authority.request(&web, "POST /notes", "").unwrap().status, 400);
    assert_eq!(
        site.weaver("task weaver.toml topology.toml import -- second --third").ok(),
        "2\n3\n"
    );
    assert_eq!(authority.request(&web, "GET /notes", "").unwrap().body, "--third\nsecond\nfirst\n");
    for text in ["first", "second", "--third"] {
        assert_eq!(live.read().unwrap(), Message::text(text));
    }
    assert_has(&site.weaver("status topology.toml").ok(), &["`Cleaner.nightly`", "is next due at"]);

    database.query("ALTER TABLE notes RENAME TO gone");
    assert_eq!(authority.request(&web, "GET /notes", "").unwrap().status, 503);
    up.wait_for(r#"relation "notes" does not exist"#);

    up.signal(Signal::INT);
    let last = live.read().unwrap();
    assert!(
        matches!(&last, Message::Close(Some(frame)) if frame.code == CloseCode::Away),
        "{last:?}"
    );
    let log = up.wait().ends(0, &[]);
    assert!(!log.contains("postgres://"), "{log}");
}

#[test]
fn the_guides_commands_work() {
    let (database, authority) = (Postgres::start("127.0.0.1"), Authority::default());
    let tasks = shown("moving-in.md", "weaver task");
    let (with_topology, with_deployer) = tasks.split_once('\n').unwrap();

    let checkout = Site::with_checkout();
    let variable = format!("DATABASE_URL={}", database.url());
    checkout.write("checkout/examples/notes/notes.env", &variable);
    let single =
        checkout.shell(&format!("cd checkout\n{}", shown("moving-in.md", "single deploy")));
    single.wait_for("ready: ");
    let added = checkout.follow(&format!("cd checkout/examples/notes\n{with_deployer}"));
    assert_eq!(added.ok(), "1\n2\n");
    single.stop().ok();

    let site = site(&database, &authority);
    let up = site.spawn(UP);
    up.wait_for("ready: ");
    assert_eq!(site.follow(with_topology).ok(), "3\n4\n");
}

#[test]
fn an_older_build_starts_on_a_newer_database() {
    let (database, authority) = (Postgres::start("127.0.0.1"), Authority::default());
    let site = site(&database, &authority);
    site.write(
        "next.toml",
        &site.read("topology.toml").replace("\"Cleaner\"", "\"Cleaner\", \"Pins\""),
    );
    site.config(
        "next-weaver.toml",
        &harness::binary("notes-next"),
        "name = 'notes'\nenv_file = '.env'",
    );
    site.weaver("task next-weaver.toml next.toml migrate").ok();
    assert_eq!(database.query("SELECT max(version) FROM _sqlx_migrations"), "3");
    let up = site.spawn(UP);
    up.wait_for("ready: 3 nodes");
    assert_eq!(authority.request(&site.address("web"), "POST /notes", "old").unwrap().status, 200);
    up.stop().ok();
}

thread_local! {
    static DATABASE: Postgres = Postgres::start("127.0.0.1");
}

fn app() -> App {
    let flags = DATABASE.with(|own| Flags::parse_from(["notes", "--database-url", own.url()]));
    notes::app(sqlx::migrate!("../examples/notes/migrations")).supply(flags)
}

#[weavelet::test(app, local, rpc)]
async fn the_nightly_job_deletes_old_notes_only(test: Test) -> Result<()> {
    let app = test.start()?;
    app.task("import", &["old", "new"]).await?;
    DATABASE.with(|own| own.query("UPDATE notes SET written = '2001-01-01' WHERE text = 'old'"));
    app.fire("nightly").await?;
    let store = app.get::<dyn Store>().await?;
    assert_eq!(store.latest().await?, ["new"]);

    DATABASE.with(|own| own.query("DROP TABLE notes CASCADE"));
    let Err(StoreError::Database(error)) = store.latest().await else { panic!("no SQL error") };
    assert_has(&error.to_string(), &[r#"relation "notes" does not exist"#]);
    Ok(())
}
