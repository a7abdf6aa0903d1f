//! The shop's orders survive a lost host and a move, by the manual's commands.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use harness::manual::shown;
use harness::{Clients, Load, Shopper, Site, assert_has, eventually, http};

use crate::manual::{assert_sells, edit, follow, gather};
use crate::on;

const STATE: &str = "/var/lib/weaver/shop";
const FILES: &str = "weaver.toml topology.toml";

/// A site whose shop is live, and keeps its state on h3 alone.
fn deployed() -> Site {
    let site = gather();
    edit(&site, "weaver.toml", "[serviceweaver]", "[serviceweaver]\nrollout = '1s'");
    edit(&site, "topology.toml", "[\"h2:9001\", \"h3:9001\"]", "'h1:9001'");
    follow(&site, &format!("weaver deploy {FILES}")).ok();
    site
}

fn query(host: &str, file: &str, sql: &str) -> String {
    let script = "import sqlite3, sys; print(*(row[0] for row in sqlite3.connect(sys.argv[1], uri=True).execute(sys.argv[2])))";
    on(host, &format!("python3 -c '{script}' 'file:{STATE}/{file}?mode=ro' \"{sql}\""))
}

fn orders(host: &str) -> String {
    for file in ["orders.db", "carts.db", "payments.db"] {
        assert_eq!(query(host, file, "PRAGMA integrity_check"), "ok");
    }
    query(host, "orders.db", "SELECT id FROM orders")
}

/// Each response is the page of a new order, with the order's id as its body.
fn buyers() -> Load {
    let visitors = Arc::new(AtomicUsize::new(100));
    Load::with(Clients::default(), || {
        let visitors = Arc::clone(&visitors);
        move |_| {
            let shopper = Shopper::new("h1:80", visitors.fetch_add(1, Relaxed) as u128);
            let path = shopper.buy();
            let id = path.rsplit('/').next().unwrap().to_owned();
            Ok(http::Response { body: id, ..shopper.get(&path) })
        }
    })
}

#[test]
fn orders_that_were_taken_under_load_are_restored_on_a_fresh_host() {
    let site = deployed();
    // The database that is being written is the large one, so all of it is copied in the pause.
    let ballast = "CREATE TABLE ballast AS WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 200) SELECT randomblob(1000000) FROM n";
    on(
        "h3",
        &format!(
            "python3 -c 'import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute(sys.argv[2])' {STATE}/orders.db '{ballast}'"
        ),
    );
    let load = buyers();
    load.go_on(30);
    let began = std::time::Instant::now();
    follow(&site, &shown("backups.md", "--out shop.tar"))
        .ends(0, &["the state of h3 is backed up"]);
    println!("the backup has taken {:.1?}", began.elapsed());
    load.go_on(30);
    let bought = load.finish();
    let slowest = bought.iter().map(|page| page.times[1] - page.times[0]).max();
    println!("{} orders; the slowest page took {slowest:.1?}", bought.len());
    assert!(site.path("site/shop.tar").metadata().unwrap().len() > 200_000_000);

    on(
        "h3",
        "systemctl stop 'weaver-shop*'; rm -r /var/lib/private/weaver; systemctl poweroff --no-block",
    );
    edit(&site, "topology.toml", "h3:9002", "h2:9002");
    follow(&site, "head -c 100M shop.tar >cut.tar").ok();
    follow(&site, &format!("weaver restore {FILES} cut.tar")).ends(1, &["cut off or damaged"]);
    assert_has(&follow(&site, &shown("backups.md", "--without")).ok(), &["h2 has the state of h3"]);
    assert_sells("EUR 32.95");
    let restored = orders("h2");
    let earlier = Vec::from_iter(bought.iter().filter(|page| page.times[1] < began));
    assert!(earlier.len() >= 30 && earlier.iter().all(|page| restored.contains(&page.body)));
    follow(&site, "weaver status topology.toml").ok();
}

#[test]
fn a_node_moves_with_every_order_and_a_restore_replaces_nothing_unasked_or_in_vain() {
    let site = deployed();
    let first = Shopper::new("h1:80", 1).buy();
    follow(&site, &format!("weaver backup {FILES} --out - >early.tar")).ok();
    let second = Shopper::new("h1:80", 2).buy();
    let has = |path: &str, visitor| Shopper::new("h1:80", visitor).get(path).status == 200;
    follow(&site, &format!("weaver restore {FILES} early.tar"))
        .ends(1, &["the state on h3 is replaced", "orders.db", "--yes"]);

    // This backup is whole, but the shop cannot start with it.
    on(
        "h3",
        &format!(
            "mkdir {STATE}/keep; systemctl stop 'weaver-shop*'; cd {STATE}; mv orders.db* keep; echo rubbish-rubbish >orders.db"
        ),
    );
    follow(&site, &format!("weaver backup {FILES} --out bad.tar")).ok();
    on("h3", &format!("cd {STATE}; mv keep/* .; rmdir keep; systemctl start weaver-shop.target"));
    follow(&site, &format!("weaver restore {FILES} bad.tar --yes"))
        .ends(1, &["the old state is back in its place"]);
    eventually("both orders are there", || has(&first, 1) && has(&second, 2));

    on("h3", &format!("touch {STATE}/roots.db"));
    let status = follow(&site, "weaver status topology.toml");
    assert_has(&(status.stdout + &status.stderr), &["cannot write `roots.db`"]);
    on("h3", &format!("rm {STATE}/roots.db"));

    follow(&site, &format!("sed s/h3:/h2:/ topology.toml >t; mv topology.toml old; mv t topology.toml; weaver deploy {FILES}"))
        .ends(1, &["its state stays behind", "weaver backup --stop", "weaver restore"]);
    follow(&site, "mv old topology.toml").ok();
    follow(&site, &shown("backups.md", "--stop")).ok();
    assert!(has(&first, 1) && has(&second, 2));
    assert_eq!(orders("h2"), orders("h3"));
    assert_sells("EUR 32.95");

    follow(&site, &format!("weaver restore {FILES} early.tar --yes")).ok();
    eventually("only the first order is there", || has(&first, 1) && !has(&second, 2));
    follow(&site, "weaver restore early.tar --only h1").ends(78, &["no state of h1"]);
    // What the first of two restores has replaced is still there.
    assert_has(
        &follow(&site, "weaver restore early.tar --only h3 --yes").ok(),
        &["until you delete it"],
    );
    follow(&site, "weaver backup --only h2 --out one.tar")
        .ends(0, &["the state of h2 is backed up"]);
    assert_eq!(on("h2", "ls /var/lib/private/weaver/.shop.replaced-*/orders.db | wc -l"), "2");
    assert_sells("EUR 32.95");
}
