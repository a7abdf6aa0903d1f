//! What each release has stored still opens. The hosts' records are read by a test of `weaver` itself.

use harness::{Output, Shopper, Site, assert_has, root, wait_for};

use crate::{ONE, probe};

const RELEASES: [&str; 2] = ["7852101", "3ff37db"];

fn restore(site: &Site, release: &str, fixture: &str, name: &str) {
    let stored = root().join("tests/released/stored").join(release).join(fixture);
    Output::of(site.program("cp").arg("-R").arg(stored).arg(name)).ok();
}

#[test]
fn certificates_are_kept_and_still_work() {
    for release in RELEASES {
        let site = probe("", &format!("tls.dir = 'pki'{ONE}"));
        restore(&site, release, "pki", "pki");
        let only_new = format!("made {}\n", site.path("pki/viewer.operator.pem").display());
        assert_eq!(site.weaver("certs topology.toml").ok(), only_new);
        let _node = site.start(["all"]);
        site.settle();
        site.write("topology.toml", &format!("tls.dir = 'pki'{}", crate::THREE));
        assert!(!site.weaver("certs topology.toml").ok().contains("authority"));
        let _nodes = site.start(["back"]);
        site.weaver("call topology.toml Back.settings").ok();
    }
}

#[test]
fn the_shop_has_its_orders_and_its_carts() {
    for release in RELEASES {
        let site = Site::new("shop", "", &harness::shipped("shop/one-node.toml"));
        restore(&site, release, "shop", "state");
        let _shop = site.start(["all"]);
        let shopper = Shopper::new(&site.address("web"), 1);
        let page = shopper.get(site.read("state/order.txt").trim()).body;
        assert_has(&page, &["Cart (3)", "on its way", "2 × Stoneware mug", "EUR 32.95"]);
        assert_has(&shopper.get(&shopper.buy()).body, &["on its way"]);
    }
}

#[test]
fn a_schedule_makes_up_what_it_has_missed_since_its_record() {
    let topology = ONE.replace("\"Back\"", "'Back', 'Reports', 'Ledger'");
    // The record is of this same schedule, which has been due every hour since.
    let site = probe("args = ['schedule']\n[Reports]\noften = '50 * * * *'", &topology);
    restore(&site, "3ff37db", "schedule", "state");
    let began = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let _node = site.start(["all"]);
    let due = wait_for("the round has been made up", || {
        site.read("state/journal").lines().next()?.strip_prefix("due ")?.parse::<u64>().ok()
    });
    assert!(due <= began, "{due}");
}
