//! `domains` on three hosts, against Pebble on the controller.

use std::time::Duration;

use harness::https::NAME;
use harness::{Clients, Pebble, Site, assert_has, eventually, http};

use super::{assert_smooth, play, probe, weaver};
use crate::{copy, inside, load, on, partition};

const HOSTS: [&str; 3] = ["h1:443", "h2:443", "h3:443"];
const ADDRESSES: [&str; 3] = ["10.77.0.11", "10.77.0.12", "10.77.0.13"];
pub(super) const HTTPS: &str = "{ address = ':443', domains = ['web.test'], redirect = ':80' }";
pub(super) const LIGHT: Clients =
    Clients { count: 2, pause: Duration::from_millis(60), keep_connections: false };

pub(super) fn pebble(seconds: u64) -> Pebble {
    Pebble::start("10.77.0.1", seconds, [80, 443])
}

/// Makes release number `n`, with the whole app on each of `hosts`. `rest` goes on with the topology.
fn release(site: &Site, n: usize, hosts: &str, listener: &str, rest: &str) {
    let config = format!("name = 'probe'\nrollout = '300ms'\nenv = ['RELEASE={n}']");
    site.config("weaver.toml", "./probe".as_ref(), &config);
    let node = "[nodes.all]\naddress = ':9000'\ncomponents = ['Main', 'Middle', 'Back']";
    site.write(
        "topology.toml",
        &format!("{node}\nhosts = {hosts}\nlisteners.web = {listener}\n{rest}"),
    );
}

/// The one certificate that all of `hosts` show.
#[track_caller]
fn shown(pebble: &Pebble, hosts: &[&str]) -> Vec<u8> {
    let mut all =
        Vec::from_iter(hosts.iter().map(|host| pebble.browser.certificate(host).expect(host)));
    all.dedup();
    assert_eq!(all.len(), 1);
    all.remove(0)
}

#[test]
fn a_plain_site_gets_one_certificate_and_ten_deploys_order_no_other() {
    let site = probe();
    let mut pebble = pebble(90 * 86_400);
    let three = "['h1', 'h2', 'h3']";
    let acme = pebble.table(&site);
    release(&site, 0, "['h1', 'h2']", "':80'", "");
    weaver(&site, "deploy").ok();
    let plain = load("h1:80", "/relay");
    release(&site, 0, "['h1', 'h2']", HTTPS, &format!("{acme}[rollout]\nsteps = [50]"));
    weaver(&site, "deploy --ready-timeout 5")
        .ends(1, &["web.test does not lead here", "the hosts went back"]);
    assert_smooth(plain);

    pebble.point(NAME, &ADDRESSES[..2]);
    let plain = load("h1:80", "/relay");
    weaver(&site, "deploy").ok();
    assert!(super::responses(plain).iter().all(|response| [200, 308].contains(&response.status)));
    assert_eq!(
        http::get("h2:80", "/a?b").unwrap().header("location"),
        Some("https://web.test/a?b")
    );
    let first = shown(&pebble, &HOSTS[..2]);
    let counts = pebble.counts();
    assert_eq!(counts[1], 1);

    let requests = pebble.browser.load(LIGHT, &HOSTS[..2], "/relay");
    for n in 1..=10 {
        release(&site, n, three, HTTPS, &acme);
        if n == 5 {
            on("h3", "systemctl stop 'weaver-probe*'; rm -r /var/lib/private/weaver/probe");
        }
        match n {
            5 => play(&site, "deploy", "").ok(),
            7 => weaver(&site, "deploy --strategy rolling").ok(),
            _ => weaver(&site, "deploy").ok(),
        };
    }
    weaver(&site, "rollback").ok();
    on("h1", "systemctl restart weaver-probe.target");
    assert_eq!(shown(&pebble, &HOSTS), first);
    assert_eq!(pebble.counts(), counts);
    assert_eq!(
        on(
            "h1",
            "grep -rls 'PRIVATE KEY' /opt/weaver/probe/releases --exclude-dir=bin --exclude=weaver || :"
        ),
        ""
    );

    // The challenge for the new name reaches the old release, on a host that may not be the one that orders.
    pebble.point("www.web.test", &ADDRESSES[2..]);
    let two_names = HTTPS.replace("'web.test'", "'web.test', 'www.web.test'");
    release(&site, 11, three, &two_names, &acme);
    weaver(&site, "deploy").ok();
    assert!(pebble.browser.asking_for("www.web.test").certificate("h1:443").is_some());
    assert_eq!(pebble.counts(), counts.map(|count| count + 1));

    pebble.process.kill();
    release(&site, 12, "['h1', 'h2']", &two_names, &acme);
    weaver(&site, "deploy --yes").ok();
    assert_smooth(requests);
    assert_eq!(on("h3", "ls -A /var/lib/weaver/probe/ | grep https || :"), "");
}

#[test]
fn three_hosts_get_one_certificate_and_renew_it_while_the_one_that_ordered_is_down() {
    let site = probe();
    let pebble = pebble(45);
    pebble.point(NAME, &ADDRESSES);
    release(&site, 0, "['h1', 'h2', 'h3']", HTTPS, &pebble.table(&site));
    weaver(&site, "deploy").ok();
    let first = shown(&pebble, &HOSTS);
    assert_eq!(pebble.counts(), [1, 1]);

    let has_ordered = |host: &str| {
        inside(&host[..2], "journalctl -u 'weaver-*'").contains("ordering a certificate")
    };
    let (orderer, others): (Vec<_>, Vec<_>) = HOSTS.into_iter().partition(|host| has_ordered(host));
    let [orderer] = orderer[..] else { panic!("{orderer:?} have ordered") };
    partition(&orderer[..2], true);
    let alive = ADDRESSES.into_iter().zip(HOSTS).filter(|(_, host)| *host != orderer);
    pebble.point(NAME, &Vec::from_iter(alive.map(|(address, _)| address)));
    let requests = pebble.browser.load(LIGHT, &others, "/relay");
    let is_renewed = |host: &str| pebble.browser.certificate(host).is_some_and(|new| new != first);
    eventually("the others have renewed", || others.iter().all(|host| is_renewed(host)));
    assert_smooth(requests);
    assert_eq!(pebble.counts(), [2, 2]);

    partition(&orderer[..2], false);
    eventually("the first has caught up", || is_renewed(orderer));
    assert_has(
        &site.weaver("status topology.toml").stdout,
        &["has a certificate for web.test until"],
    );
}

#[test]
fn rendered_units_get_a_certificate_which_a_deploy_keeps() {
    let site = probe();
    let pebble = pebble(90 * 86_400);
    pebble.point(NAME, &ADDRESSES[..1]);
    release(&site, 0, "['h1']", HTTPS, &pebble.table(&site));
    site.weaver("certs topology.toml").ok();
    copy(&site, "weaver probe weaver.toml topology.toml root.pem pki", "h1", "/opt/site");
    on(
        "h1",
        "cd /opt/site; ./weaver render systemd weaver.toml topology.toml --out /etc/systemd/system
         systemctl daemon-reload; systemctl start weaver-probe.target",
    );
    site.settle();
    let first = shown(&pebble, &HOSTS[..1]);
    weaver(&site, "deploy --adopt").ok();
    assert_eq!(shown(&pebble, &HOSTS[..1]), first);
    assert_eq!(pebble.counts(), [1, 1]);
}
