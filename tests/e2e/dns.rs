//! Replicas behind names, from a name server of the test's own.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use harness::{Load, Process, Site, eventually};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::{CNAME, SRV};
use hickory_proto::rr::{RData, Record, RecordType};
use parking_lot::Mutex;

use crate::{probe, status};

/// Names and their records; with `None`, the server is silent.
type Zone = Option<Vec<(&'static str, RData)>>;

struct NameServer {
    port: u16,
    zone: Arc<Mutex<(Zone, usize)>>,
}

impl NameServer {
    fn start(records: Vec<(&'static str, RData)>) -> Self {
        Self::answering(records, Duration::ZERO, ResponseCode::NoError)
    }

    /// One that takes its time, and gives `code` for a name that it lacks.
    fn answering(records: Vec<(&'static str, RData)>, delay: Duration, code: ResponseCode) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let server = Self {
            port: socket.local_addr().unwrap().port(),
            zone: Arc::new(Mutex::new((Some(records), 0))),
        };
        let (zone, mut buffer) = (Arc::downgrade(&server.zone), [0; 1500]);
        std::thread::spawn(move || {
            while let Some(zone) = zone.upgrade() {
                let Ok((len, from)) = socket.recv_from(&mut buffer) else { continue };
                let (records, queries) = &mut *zone.lock();
                *queries += 1;
                let (Some(records), Ok(request)) = (records, Message::from_vec(&buffer[..len]))
                else {
                    continue;
                };
                let response = respond(request, records, code);
                std::thread::sleep(delay);
                socket.send_to(&response.to_vec().unwrap(), from).unwrap();
            }
        });
        server
    }

    /// One that loses each question once. Then it sends a reply with a wrong id, junk, and at last
    /// word that the question must be asked over TCP. It serves until the tests end.
    fn awkward(records: Vec<(&'static str, RData)>) -> Self {
        let bind = || {
            let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
            Some((UdpSocket::bind(tcp.local_addr().unwrap()).ok()?, tcp))
        };
        let (udp, tcp) = (0..100).find_map(|_| bind()).unwrap();
        let port = tcp.local_addr().unwrap().port();
        std::thread::spawn(move || {
            let (mut buffer, mut lost) = ([0; 1500], BTreeSet::new());
            while let Ok((len, from)) = udp.recv_from(&mut buffer) {
                let mut response = Message::from_vec(&buffer[..len]).unwrap().into_response();
                if lost.insert((from, response.metadata.id)) {
                    continue;
                }
                let mut stray = response.clone();
                stray.metadata.id ^= 1;
                response.metadata.truncation = true;
                for bytes in [stray.to_vec().unwrap(), b"junk".to_vec(), response.to_vec().unwrap()]
                {
                    udp.send_to(&bytes, from).unwrap();
                }
            }
        });
        let serve = move |mut client: TcpStream| {
            let mut len = [0; 2];
            client.read_exact(&mut len)?;
            let mut request = vec![0; u16::from_be_bytes(len).into()];
            client.read_exact(&mut request)?;
            let request = Message::from_vec(&request).unwrap();
            let response = respond(request, &records, ResponseCode::NXDomain).to_vec().unwrap();
            client.write_all(&(response.len() as u16).to_be_bytes())?;
            client.write_all(&response)
        };
        std::thread::spawn(move || tcp.incoming().flatten().map(serve).for_each(drop));
        Self { port, zone: Arc::default() }
    }

    fn set(&self, zone: Zone) {
        *self.zone.lock() = (zone, 0);
    }
}

/// It gives an alias without what that stands for, and `code` for a name that it lacks.
fn respond(request: Message, records: &[(&str, RData)], code: ResponseCode) -> Message {
    let (query, mut response) = (request.queries[0].clone(), request.into_response());
    let own = records.iter().filter(|(name, _)| query.name().to_ascii().eq_ignore_ascii_case(name));
    if own.clone().count() == 0 {
        response.metadata.response_code = code;
    }
    let fitting = own
        .filter(|(_, data)| [query.query_type(), RecordType::CNAME].contains(&data.record_type()));
    response.add_answers(
        fitting.map(|(_, data)| Record::from_rdata(query.name().clone(), 1, data.clone())),
    );
    response
}

fn alias(target: &str) -> RData {
    RData::CNAME(CNAME(target.parse().unwrap()))
}

fn ip(text: &str) -> RData {
    text.parse::<IpAddr>().unwrap().into()
}

fn topology(server: &NameServer, address: &str, dial: &str) -> String {
    let back = format!(
        "[nodes.back]\naddress = '{address}'\ndial_address = '{dial}'\ncomponents = ['Back']"
    );
    let dns = format!("[dns]\nservers = ['127.0.0.1:{}']\nsearch = ['corp.test']", server.port);
    format!("tls.enabled = false\n{}{back}\n{dns}", crate::ONE.replace(", \"Back\"", ""))
}

/// A replica of `back` that listens on `address`.
fn replica(site: &Site, server: &NameServer, address: &str) -> Process {
    let file = format!("{}.toml", address.replace(['<', '>', ':'], ""));
    site.write(&file, &topology(server, address, "unused.test:1"));
    let replica = site.spawn(&format!("exec weaver.toml {file} back"));
    replica.wait_for(" ready ");
    replica
}

fn await_only(site: &Site, replicas: &[&Process]) {
    let wanted: BTreeSet<u64> = replicas.iter().map(|replica| replica.pid().into()).collect();
    eventually("these replicas are in use", || {
        (0..30)
            .map(|_| site.get("/work").json()[1]["pid"].as_u64().unwrap())
            .collect::<BTreeSet<_>>()
            == wanted
    });
}

#[test]
fn records_are_replicas_that_come_and_go_and_outlast_the_name_server() {
    let name = "back.corp.test.";
    let server = NameServer::start(vec![(name, ip("127.0.0.2"))]);
    let site = probe("", &topology(&server, ":<back>", "back:<back>"));
    let (two, three) =
        (replica(&site, &server, "127.0.0.2:<back>"), replica(&site, &server, "127.0.0.3:<back>"));
    let _all = site.start(["all"]);
    let load = Load::start(&site.address("web"), "/once?sleep=10");
    await_only(&site, &[&two]);

    server.set(Some(vec![(name, ip("127.0.0.2")), (name, ip("127.0.0.3"))]));
    await_only(&site, &[&two, &three]);
    assert_eq!(status(&site).len(), 3);
    server.set(Some(vec![(name, ip("127.0.0.3"))]));
    await_only(&site, &[&three]);

    server.set(None);
    eventually("a query has failed", || server.zone.lock().1 > 6);
    await_only(&site, &[&three]);
    load.finish();
}

#[test]
fn srv_records_give_hosts_and_ports() {
    let server = NameServer::start(Vec::new());
    let site = probe("", &topology(&server, ":<one>", "srv://_back._tcp.corp.test"));
    let (one, two) =
        (replica(&site, &server, "127.0.0.1:<one>"), replica(&site, &server, "127.0.0.1:<two>"));
    let [all] = site.start(["all"]);
    all.wait_for("it has no records");
    let srv = |port| {
        (
            "_back._tcp.corp.test.",
            RData::SRV(SRV::new(0, 0, site.port(port), "host.corp.test.".parse().unwrap())),
        )
    };
    server.set(Some(vec![srv("one"), srv("two"), ("host.corp.test.", ip("127.0.0.1"))]));
    await_only(&site, &[&one, &two]);
}

#[test]
fn an_alias_is_resolved_through_loss_stray_replies_and_truncation() {
    let server = NameServer::awkward(vec![
        ("back.corp.test.", alias("real.test.")),
        ("real.test.", ip("127.0.0.1")),
    ]);
    let site = probe("", &topology(&server, "127.0.0.1:<back>", "back:<back>"));
    let [back, all] = ["back", "all"].map(|node| site.start([node]));
    await_only(&site, &[&back[0]]);
    assert!(!all[0].log().contains("it has no records"), "{}", all[0].log());
}

#[test]
fn the_log_says_why_a_name_cannot_be_resolved() {
    let refusing = NameServer::answering(Vec::new(), Duration::ZERO, ResponseCode::Refused);
    let refusal = format!("the name server 127.0.0.1:{} has answered `Refused`", refusing.port);
    let circular = NameServer::start(vec![("back.test.", alias("back.test."))]);
    let silent = NameServer::start(Vec::new());
    silent.set(None);
    for (server, cause) in [
        (refusing, &*refusal),
        (circular, "its aliases do not end"),
        (silent, "no name server has answered"),
    ] {
        let site = probe("", &topology(&server, ":<back>", "back.test:<back>"));
        let [all] = site.start(["all"]);
        all.wait_for(&format!("cannot resolve back.test: {cause}"));
    }
}

#[test]
fn a_replica_with_an_address_of_each_family_counts_once() {
    let server =
        NameServer::start(vec![("back.test.", ip("127.0.0.1")), ("back.test.", ip("::1"))]);
    let site = probe("", &topology(&server, ":<back>", "back.test:<back>"));
    let [back, all] = ["back", "all"].map(|node| site.start([node]));
    site.settle();
    await_only(&site, &[&back[0]]);
    assert_eq!(status(&site).len(), 2);
    assert!(!all[0].log().contains("replicas"), "{}", all[0].log());
}

#[test]
fn localhost_finds_a_peer_of_either_family_with_no_name_server() {
    for address in ["127.0.0.1:<back>", "[::1]:<back>"] {
        let server = NameServer::start(Vec::new());
        let site = probe("", &topology(&server, address, "localhost:<back>"));
        let [_all, back] = site.start(["all", "back"]);
        await_only(&site, &[&back]);
        site.settle();
        assert_eq!(server.zone.lock().1, 0);
    }
}

#[test]
fn servers_are_asked_in_order_and_a_silent_one_is_passed_over() {
    let known = vec![("back.corp.test.", ip("127.0.0.1"))];
    let knowing = |millis| {
        NameServer::answering(known.clone(), Duration::from_millis(millis), ResponseCode::NXDomain)
    };
    let lacking = |code| NameServer::answering(Vec::new(), Duration::ZERO, code);
    let silent = NameServer::start(Vec::new());
    silent.set(None);
    for (first, second) in [
        (knowing(20), lacking(ResponseCode::NXDomain)),
        (knowing(20), lacking(ResponseCode::Refused)),
        (knowing(400), lacking(ResponseCode::NXDomain)),
        (lacking(ResponseCode::ServFail), knowing(0)),
        (silent, knowing(0)),
    ] {
        let servers = format!("', '127.0.0.1:{}']\nsearch", second.port);
        let site =
            probe("", &topology(&first, ":<back>", "back:<back>").replace("']\nsearch", &servers));
        let [back, all] = ["back", "all"].map(|node| site.start([node]));
        await_only(&site, &[&back[0]]);
        assert!(!all[0].log().contains("cannot resolve"), "{}", all[0].log());
    }
}

#[test]
fn only_the_first_search_domain_that_has_the_name_is_used_even_when_it_fails() {
    let staging = ("back.staging.", ip("::1"));
    let records = vec![("back.prod.", ip("127.0.0.1")), staging.clone()];
    let server = NameServer::answering(records, Duration::ZERO, ResponseCode::ServFail);
    let site = probe(
        "",
        &topology(&server, ":<back>", "back:<back>").replace("'corp.test'", "'prod', 'staging'"),
    );
    let (prod, _staging) =
        (replica(&site, &server, "127.0.0.1:<back>"), replica(&site, &server, "[::1]:<back>"));
    let [all] = site.start(["all"]);
    assert_eq!(status(&site).len(), 2);
    server.set(Some(vec![staging]));
    eventually("it has asked again", || server.zone.lock().1 > 6);
    await_only(&site, &[&prod]);
    assert!(!all.log().contains("replicas"), "{}", all.log());
}

#[test]
fn srv_weights_share_the_calls_and_a_standby_gets_them_only_when_it_must() {
    let server = NameServer::start(Vec::new());
    let site = probe("", &topology(&server, ":<heavy>", "srv://_back._tcp.corp.test"));
    let [heavy, light, standby] = ["heavy", "light", "standby"]
        .map(|port| replica(&site, &server, &format!("127.0.0.1:<{port}>")));
    let srv = |priority, weight, port| {
        let target = "host.corp.test.".parse().unwrap();
        ("_back._tcp.corp.test.", RData::SRV(SRV::new(priority, weight, site.port(port), target)))
    };
    let host = ("host.corp.test.", ip("127.0.0.1"));
    server.set(Some(vec![srv(20, 99, "standby"), srv(10, 8, "heavy"), srv(10, 2, "light"), host]));
    let [all] = site.start(["all"]);
    all.wait_for("connected to 3 replicas");
    let pid_of = |path: &str| site.get(path).json()[1]["pid"].as_u64().unwrap() as u32;
    let pids = Vec::from_iter((0..400).map(|_| pid_of("/work")));
    let [of_heavy, of_light] =
        [&heavy, &light].map(|own| pids.iter().filter(|&&pid| pid == own.pid()).count());
    assert!(
        of_heavy + of_light == 400 && of_light > 0 && of_heavy > of_light * 3 / 2,
        "{of_heavy} {of_light}"
    );
    assert!((0..30).all(|key| pid_of(&format!("/owner?key={key}")) != standby.pid()));
    assert!(
        !crate::call(&site, "Back.work", r#"{"job":{}}"#)
            .ok()
            .contains(&format!(":{},", standby.pid()))
    );

    drop((heavy, light));
    await_only(&site, &[&standby]);
    let light = replica(&site, &server, "127.0.0.1:<light>");
    await_only(&site, &[&light]);
}

#[test]
fn prometheus_is_told_of_every_replica_behind_a_name() {
    let (one, two) = (ip("127.0.0.2"), ip("127.0.0.3"));
    let server = NameServer::start(vec![
        ("pool.test.", one.clone()),
        ("pool.test.", two),
        ("lone.test.", one),
    ]);
    let dial = "['lone.test:1', 'pool.test:1', 'srv://_back._tcp.test']\nadmin = ':9100'";
    let site = probe("", &topology(&server, ":<back>", "x").replace("'x'", dial));
    site.weaver("render prometheus weaver.toml topology.toml --out .").ok();
    let config = site.read("prometheus.yml");
    for part in
        ["lone.test:9100", "- pool.test\n", "type: A\n", "port: 9100", "- _back._tcp.test\n"]
    {
        harness::assert_has(&config, &[part]);
    }
    assert!(!config.contains("pool.test:9100"), "{config}");
}
