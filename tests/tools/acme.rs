//! `domains` under `weaver exec`, against Pebble. Each address of loopback stands for a host.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use harness::https::NAME;
use harness::{Clients, Pebble, Process, Site, assert_has, eventually, http, wait_for};
use serde_json::json;

const DAY: u64 = 86_400;

fn site() -> Site {
    Site::new("probe", "args = ['servers']\n[Outside]\nwith = 'axum'", "")
}

fn pebble(site: &Site, seconds: u64) -> Pebble {
    Pebble::start("127.0.0.1", seconds, [site.port("plain"), site.port("outside")])
}

fn write_topology(site: &Site, hosts: usize, domains: &str, acme: &str) {
    let node = |n| {
        format!(
            "[nodes.e{n}]\naddress = '127.0.0.{n}:<edge>'\ncomponents = ['Outside', 'Main', 'Middle', 'Back']
            listeners.web = '127.0.0.{n}:<web>'
            listeners.outside = {{ address = '127.0.0.{n}:<outside>', redirect = '127.0.0.{n}:<plain>', domains = {domains} }}\n"
        )
    };
    site.write(
        "topology.toml",
        &format!("{}[tls]\n{acme}", String::from_iter((1..=hosts).map(node))),
    );
    site.weaver("certs topology.toml").ok();
}

fn start(site: &Site, n: usize) -> Process {
    let mut command = site.command(&format!("exec weaver.toml topology.toml e{n}"));
    Process::spawn(command.env("WEAVER_STATE_DIR", site.path(&format!("state{n}"))))
}

fn address(site: &Site, n: usize) -> String {
    format!("127.0.0.{n}:{}", site.port("outside"))
}

fn status_until(site: &Site, part: &str) -> String {
    wait_for(part, || {
        Some(site.weaver("status topology.toml").stdout).filter(|text| text.contains(part))
    })
}

#[test]
fn replicas_share_one_certificate_and_order_again_only_for_new_names() {
    let site = site();
    let pebble = pebble(&site, 90 * DAY);
    pebble.point(NAME, &["127.0.0.3"]);
    pebble.point("www.web.test", &["127.0.0.2"]);
    let serve = |domains: &str, name: &str| {
        write_topology(&site, 3, domains, &pebble.table(&site));
        let nodes = [1, 2, 3].map(|n| start(&site, n));
        site.settle();
        let shown = [1, 2, 3]
            .map(|n| pebble.browser.asking_for(name).certificate(&address(&site, n)).unwrap());
        assert!(shown.iter().all(|certificate| *certificate == shown[0]));
        (nodes, shown)
    };
    let (nodes, first) = serve("['web.test']", NAME);
    assert_eq!(pebble.counts(), [1, 1]);
    assert_eq!(
        pebble.browser.request(&address(&site, 1), "GET /status/200", "").unwrap().status,
        200
    );
    let status = site.weaver("status topology.toml --json").ok();
    assert_has(&status, &["\"names\"", NAME]);
    assert!(!(status + &nodes[0].log()).contains("PRIVATE KEY"));
    assert_eq!(site.follow("find state?/.https -perm /077").ok(), "");
    drop(nodes);

    std::fs::remove_dir_all(site.path("state1")).unwrap();
    assert_eq!(serve("['web.test']", NAME).1, first);
    assert_eq!(pebble.counts(), [1, 1]);

    assert_ne!(serve("['web.test', 'www.web.test']", "www.web.test").1, first);
    serve("['WWW.web.test', 'web.test']", NAME);
    assert_eq!(serve("['web.test']", NAME).1, first);
    assert_eq!(pebble.counts(), [2, 2]);
}

#[test]
fn status_says_why_there_is_no_certificate_and_the_redirect_proves_a_name_too() {
    let site = site();
    let pebble = Pebble::start("127.0.0.1", 90 * DAY, [site.port("plain"), site.port("closed")]);
    write_topology(&site, 1, "'nowhere.test'", &pebble.table(&site));
    let node = start(&site, 1);
    assert_has(
        &status_until(&site, "the next attempt is at"),
        &["unhealthy", "no certificate for nowhere.test: nowhere.test does not lead here"],
    );
    drop(node);

    pebble.point(NAME, &["127.0.0.1"]);
    write_topology(&site, 1, "'web.test'", &pebble.table(&site));
    let _node = start(&site, 1);
    status_until(&site, "port 443 is closed");
    site.settle();
    assert!(pebble.browser.certificate(&address(&site, 1)).is_some());
    assert_eq!(pebble.counts(), [3, 1]);
}

/// A directory for Pebble with what that lacks: advice on renewals, and a rate limit.
#[derive(Default)]
struct StandIn {
    is_limited: AtomicBool,
    refusals: AtomicUsize,
    wants_renewal: AtomicBool,
    advised: AtomicUsize,
}

impl StandIn {
    /// Returns the topology's `[acme]`.
    fn serve(self: &Arc<Self>, pebble: &Pebble, site: &Site) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let own = format!("http://{}", listener.local_addr().unwrap());
        let table = pebble.table(site).replace(&pebble.directory, &format!("{own}/dir"));
        let real = pebble.directory.trim_end_matches("/dir").to_owned();
        let stand_in = Arc::clone(self);
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let mut lines =
                    BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
                let first = lines.next().unwrap_or_default();
                lines.find(String::is_empty);
                let (head, body) = stand_in.answer(&first, &own, &real);
                let _ = write!(stream, "HTTP/1.1 {head}\r\nconnection: close\r\n\r\n{body}");
                let _ = stream.shutdown(std::net::Shutdown::Write);
                lines.for_each(drop);
            }
        });
        table
    }

    fn answer(&self, line: &str, own: &str, real: &str) -> (&str, serde_json::Value) {
        if line.starts_with("GET /advice/") {
            self.advised.fetch_add(1, SeqCst);
            let time = format!(
                "{}-01-01T00:00:00Z",
                if self.wants_renewal.load(SeqCst) { 2020 } else { 2999 }
            );
            (
                "200 OK\r\nretry-after: 1",
                json!({ "suggestedWindow": { "start": time, "end": time } }),
            )
        } else if line.starts_with("POST /order-plz") {
            self.refusals.fetch_add(1, SeqCst);
            let problem =
                json!({ "type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many" });
            ("429 Too Many Requests\r\nretry-after: 400000", problem)
        } else {
            let orders = if self.is_limited.load(SeqCst) { own } else { real };
            let directory = json!({
                "newNonce": format!("{real}/nonce-plz"),
                "newAccount": format!("{real}/sign-me-up"),
                "newOrder": format!("{orders}/order-plz"),
                "renewalInfo": format!("{own}/advice"),
            });
            ("200 OK", directory)
        }
    }

    /// Waits for this many more questions about a renewal.
    fn await_advice(&self, count: usize) {
        let goal = self.advised.load(SeqCst) + count;
        eventually("it has asked for advice", || self.advised.load(SeqCst) >= goal);
    }
}

#[test]
fn it_renews_once_when_the_authority_says_so_and_no_request_fails() {
    let site = site();
    let pebble = pebble(&site, 90 * DAY);
    pebble.point(NAME, &["127.0.0.2"]);
    let stand_in = Arc::<StandIn>::default();
    write_topology(&site, 2, "'web.test'", &stand_in.serve(&pebble, &site));
    let _nodes = [1, 2].map(|n| start(&site, n));
    site.settle();
    let [one, two] = [1, 2].map(|n| address(&site, n));
    let first = pebble.browser.certificate(&one);
    let load = pebble.browser.load(Clients::default(), &[&one, &two], "/status/200");
    stand_in.await_advice(3);
    assert_eq!(pebble.counts()[1], 1);

    stand_in.wants_renewal.store(true, SeqCst);
    eventually("both have renewed", || {
        [&one, &two].iter().all(|host| pebble.browser.certificate(host) != first)
    });
    stand_in.await_advice(4);
    assert_eq!(pebble.counts()[1], 2);
    load.finish();
}

#[test]
fn a_refusal_is_heeded_by_all_replicas_and_across_crashes() {
    let site = site();
    let pebble = pebble(&site, 90 * DAY);
    pebble.point(NAME, &["127.0.0.1"]);
    let stand_in = Arc::<StandIn>::default();
    write_topology(&site, 2, "'web.test'", &stand_in.serve(&pebble, &site));
    let mut nodes = [1, 2].map(|n| start(&site, n));
    site.settle();
    stand_in.is_limited.store(true, SeqCst);
    stand_in.wants_renewal.store(true, SeqCst);
    let refused =
        "e1: listener `outside` cannot renew its certificate: the authority refuses: too many";
    status_until(&site, refused);
    // Without `Retry-After`, the next attempt would come within this time.
    stand_in.await_advice(4);
    for _ in 0..3 {
        drop(nodes);
        nodes = [1, 2].map(|n| start(&site, n));
        stand_in.await_advice(2);
        site.settle();
    }
    assert_has(&site.weaver("status topology.toml").ok(), &[refused]);
    assert_eq!(stand_in.refusals.load(SeqCst), 1);
    assert_eq!(http::get(format!("127.0.0.1:{}", site.port("plain")), "/").unwrap().status, 308);
}
