//! The manual's commands for one machine, as they are written.

use harness::manual::shown;
use harness::{Load, Site, assert_has, shipped};

#[test]
fn the_readme_runs_an_example() {
    let site = Site::with_checkout();
    let up = site.shell(&format!("cd checkout\n{}", shown("README.md", "weaver up")));
    up.wait_for("ready: 3 nodes");
    assert_eq!(site.get("/?x=4").body, "4\n2\n1\n");
    up.stop().ok();
}

#[test]
fn the_commands_for_a_running_shop_work() {
    let topology =
        shipped("shop/all-apart.toml").replace("listeners.", "admin = ':<admin>'\nlisteners.");
    let site = Site::new("shop", "", &format!("{topology}\n[tls]"));
    site.follow(&shown("certificates.md", "weaver certs")).ok();
    let up = site.spawn("up weaver.toml topology.toml");
    up.wait_for("ready: ");
    site.settle();
    let _load = Load::start(&site.address("web"), "/product/mug");

    let ending = [
        (shown("deploying.md", "describe"), "Shipping.cents"),
        (shown("observing.md", "log-level"), "changed on 11 replicas, for 5m"),
        (shown("observing.md", "metrics"), "serviceweaver_method_count"),
        (shown("observing.md", "call"), "mug"),
        (shown("observing.md", "profile"), "cpu.svg"),
        (shown("placement.md", "graph"), "digraph"),
        (shown("placement.md", "advise"), "wrote better.toml"),
        (shown("troubleshooting.md", "check"), "ready"),
    ];
    for (process, part) in ending.map(|(script, part)| (site.shell(&script), part)) {
        let output = process.wait_up_to(2 * harness::PATIENCE);
        assert_has(&(output.stderr.clone() + &output.ok()), &[part]);
    }

    let dashboard = site.shell(&shown("observing.md", "dashboard"));
    dashboard.wait_for("http://");
    let logs = shown("observing.md", "--follow");
    let (follow, query) = logs.split_once('\n').unwrap();
    assert_eq!(site.follow(query).ok(), "");
    let follower = site.shell(follow);
    harness::Shopper::new(&site.address("web"), 1).buy();
    follower.wait_for("payment/Payment: simulated payment");
}
