//! The manual's recipes for Caddy and HAProxy, which run on the controller.

use harness::https::{Browser, NAME};
use harness::{Load, Process, Site, eventually, http, manual, wait_for};

use super::acme::{HTTPS, LIGHT, pebble};
use super::{edit, probe, release, responses, weaver};
use crate::on;

fn recipe(language: &str) -> String {
    let page = std::fs::read_to_string(harness::root().join("docs/guides/proxies.md")).unwrap();
    manual::listings(&page, language)[0].1.to_owned()
}

/// Deploys the second build, and asserts that both have served side by side, and no request has failed.
fn roll_out_in_steps(site: &Site, load: Load) {
    edit(site, "weaver.toml", "./probe", "./probe-v2");
    edit(site, "weaver.toml", "'2s'", "'4s'");
    weaver(site, "deploy").ends(0, &["ask the checks", "with 50%"]);
    let responses = responses(load);
    assert_eq!(
        Vec::from_iter(
            responses
                .iter()
                .filter(|response| response.status != 200)
                .map(|response| &response.head)
        ),
        [""; 0]
    );
    let mut versions =
        Vec::from_iter(responses.iter().map(|response| response.json()[2]["version"].to_string()));
    versions.dedup();
    assert!(versions.len() > 10 && versions.last().unwrap() == "\"two\"", "{versions:?}");
}

const ROLLOUT: &str = "[rollout]\nsteps = [50]\nchecks = [{ listener = 'web', path = '/relay' }]\n";

#[test]
fn caddy_serves_two_apps_on_one_port_through_a_rollout() {
    let site = probe();
    let node = "[nodes.all]\naddress = 'h1:9000'\ncomponents = ['Main', 'Middle', 'Back', 'Timer']";
    site.write("topology.toml", &format!("{node}\nlisteners.web = ':8000'\n{ROLLOUT}"));
    weaver(&site, "deploy").ok();
    let other = node.replace("all", "other").replace("9000", "9001");
    site.write("other.toml", &format!("environment = 'other'\n{other}\nlisteners.web = ':8001'"));
    super::weaver_on(&site, "other.toml", "deploy").ok();

    // With its own authority, Caddy asks no other.
    let global = "{\nlocal_certs\nskip_install_trust\nadmin off\n}\n";
    site.write(
        "Caddyfile",
        &(global.to_owned() + &recipe("caddyfile").replace("localhost:", "h1:")),
    );
    let mut caddy = site.program("caddy");
    caddy
        .arg("run")
        .envs(["XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(|name| (name, site.path("caddy"))));
    let _caddy = Process::spawn(&mut caddy);
    let root = || {
        Some(site.read("caddy/caddy/pki/authorities/local/root.crt"))
            .filter(|pem| pem.contains("END"))
    };
    let browser = Browser::trusting(&wait_for("Caddy has a root", root));
    let [shop, notes] =
        ["shop.example.com", "notes.example.com"].map(|name| browser.asking_for(name));
    for (browser, node) in [(&shop, "all"), (&notes, "other")] {
        let answer =
            wait_for("Caddy serves", || browser.request("127.0.0.1:443", "GET /relay", "").ok());
        assert_eq!(answer.json()[2]["node"], node);
    }
    roll_out_in_steps(&site, shop.load(LIGHT, &["127.0.0.1:443"], "/relay"));
}

#[test]
fn haproxy_spreads_https_over_two_fronts_through_a_rollout_and_a_stop() {
    let site = probe();
    let pebble = pebble(90 * 86_400);
    pebble.point(NAME, &["10.77.0.1"]);
    release(&site, "./probe", "[Outside]\nwith = 'axum'");
    edit(&site, "weaver.toml", "'timer'", "'servers'");
    // The checks come from loopback, and so must send a header too.
    let listed = "proxy_protocol = ['10.77.0.1', '127.0.0.1'] }";
    let topology = format!(
        "[nodes.front]\naddress = ':9000'\nhosts = ['h1', 'h2']\nadmin = ':9100'
        components = ['Main', 'Middle', 'Back', 'Outside']
        listeners.web = {}\nlisteners.outside = {{ address = ':8080', {listed}\n{ROLLOUT}{}",
        HTTPS.replace(" }", &format!(", {listed}")),
        pebble.table(&site)
    );
    site.write("topology.toml", &topology);
    let peers = "listen peers\n bind :8080\n server h1 h1:8080 send-proxy\n server h2 h2:8080 send-proxy-v2\n";
    site.write("haproxy.cfg", &(recipe("haproxy") + peers));
    let _haproxy =
        Process::spawn(site.program("/usr/sbin/haproxy").args(["-db", "-f", "haproxy.cfg"]));
    weaver(&site, "deploy").ok();
    assert_eq!(pebble.counts()[1], 1);

    let clients = [(); 2].map(|()| http::get("127.0.0.1:8080", "/peer").unwrap().body);
    assert_eq!(clients, ["127.0.0.1"; 2]);
    eventually("HAProxy has seen a front", || {
        pebble.browser.certificate("127.0.0.1:443").is_some()
    });
    assert_eq!(
        http::get("127.0.0.1:80", "/a").unwrap().header("location"),
        Some("https://web.test/a")
    );
    let load = || pebble.browser.load(LIGHT, &["127.0.0.1:443"], "/relay");
    roll_out_in_steps(&site, load());

    on("h1", "systemctl stop 'weaver-probe.*'");
    let requests = load();
    requests.go_on(30);
    requests.finish();
}
