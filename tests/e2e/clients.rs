//! Clients that are slow, gone or rude, and what a rollout is told of them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use harness::{Process, Site, assert_has, eventually, http};
use weavelet_wire::operator::control::GetStatus;
use weavelet_wire::operator::rollout::{NodeReport, Tally};
use weavelet_wire::transport::dial::Channel;

use crate::listeners::serving;
use crate::{ONE, await_journal, probe};

fn send(address: &str, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(harness::PATIENCE)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: a\r\n\r\n")
}

/// All that the server says before it closes the connection.
fn rest(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

fn report(site: &Site, node: &str) -> NodeReport {
    let asking = async {
        let channel =
            Channel::connect(site.address(node).parse().unwrap(), &node.parse().unwrap(), None)
                .await;
        channel.unwrap().ask(&GetStatus {}).await.unwrap().report
    };
    tokio::runtime::Runtime::new().unwrap().block_on(asking)
}

fn limited(site: &Site, node: &str, descriptors: u32) -> Process {
    let script =
        format!("ulimit -n {descriptors} && exec \"$0\" exec weaver.toml topology.toml {node}");
    let process =
        Process::spawn(site.program("sh").args(["-c", &script]).arg(harness::binary("weaver")));
    process.wait_for(" ready ");
    process
}

#[test]
fn silent_clients_are_closed_and_those_at_work_are_not() {
    let (site, address) = serving("axum", None);
    site.write(
        "topology.toml",
        &(site.read("topology.toml") + "\nheader_timeout = '1s'\nidle_timeout = '2s'"),
    );
    let _edge = site.start(["edge"]);
    let mut events = BufReader::new(send(&address, &get("/events")));
    let (mut socket, _) = tungstenite::client("ws://a/echo", send(&address, "")).unwrap();
    let upload = "POST /upload HTTP/1.1\r\nhost: a\r\ncontent-length: 20\r\n\r\n";
    let preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let silent = ["", "GET / HT", &get("/peer"), &(get("/peer") + "G"), upload, preface]
        .map(|text| send(&address, text));

    let mut slow = send(&address, upload);
    let mut dripping = send(&address, "GET /");
    let mut drips = 0;
    for _ in 0..20 {
        std::thread::sleep(Duration::from_millis(200));
        slow.write_all(b"a").unwrap();
        drips += usize::from(dripping.write_all(b"a").is_ok());
    }
    assert!(drips < 20, "a head has one limit as a whole");
    assert!(rest(slow).ends_with("\r\n\r\n20"));
    let [.., http2] = silent.map(rest);
    assert!(http2.ends_with("\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\0"), "a GOAWAY frame");

    socket.send("still".into()).unwrap();
    assert_eq!(socket.read().unwrap().into_text().unwrap(), "still");
    assert!((&mut events).lines().any(|line| line.unwrap() == "data: hello"));
    events.get_ref().set_nonblocking(true).unwrap();
    assert_eq!(
        events.read_to_end(&mut Vec::new()).unwrap_err().kind(),
        std::io::ErrorKind::WouldBlock
    );
}

#[test]
fn a_slow_response_has_no_limit_and_a_client_that_vanishes_is_probed_for() {
    let site =
        probe("", &format!("{ONE}[limits]\nheader_timeout = '500ms'\nidle_timeout = '500ms'"));
    let _all = site.start(["all"]);
    let client = send(&site.address("web"), &get("/work?sleep=2000&token=a"));
    await_journal(&site, "began a");
    // The kernel's timer of kind 2 is that of keep-alive.
    let ends = format!(
        ":{:04X} 0100007F:{:04X} 01 ",
        site.port("web"),
        client.local_addr().unwrap().port()
    );
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    assert_has(sockets.lines().find(|line| line.contains(&ends)).unwrap(), &[" 02:"]);
    assert!(rest(client).starts_with("HTTP/1.1 200"));
}

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
}

/// A request of HTTP/2 with windows of 16 MiB. With the flags 4 its body is still to come, and with 5 it has none.
fn send_http2(address: &str, path: &str, flags: u8) -> TcpStream {
    let method = if flags == 4 { 0x83 } else { 0x82 };
    let head = [&[method, 0x86, 1, 1, b'a', 4, path.len() as u8], path.as_bytes()].concat();
    let windows = [frame(4, 0, 0, &[0, 4, 1, 0, 0, 0]), frame(8, 0, 0, &[1, 0, 0, 0])].concat();
    let mut stream = send(address, "");
    stream.write_all(&[PREFACE, &windows, &frame(1, flags, 1, &head)].concat()).unwrap();
    stream
}

#[test]
fn a_slow_download_over_http2_is_not_idle_while_the_kernel_holds_its_end() {
    let site = probe("", &format!("{ONE}[limits]\nidle_timeout = '300ms'"));
    let _all = site.start(["all"]);
    let mut client = send_http2(&site.address("web"), "/work?times=4000", 5);
    let mut header = [0; 9];
    // The last frame has the kind 0 and the flag 1.
    while header[3..5] != [0, 1] {
        client.read_exact(&mut header).unwrap();
        let len = u16::from_be_bytes([header[1], header[2]]);
        client.read_exact(&mut vec![0; len.into()]).unwrap();
        let _ = client.write_all(&frame(8, 0, 0, &[0, 0, 0, 1]));
        std::thread::sleep(Duration::from_millis(40));
    }
}

#[test]
fn half_requests_of_http2_make_room_too() {
    let (site, address) = serving("axum", None);
    let _edge = limited(&site, "edge", 128);
    let _half = Vec::from_iter((0..200).map(|_| send_http2(&address, "/upload", 4)));
    assert_eq!(http::get(address, "/peer").unwrap().status, 200);
}

#[test]
fn when_descriptors_run_short_the_idle_go_first_and_a_node_that_cannot_accept_is_unready() {
    let site =
        probe("", &format!("{ONE}admin = 'localhost:<admin>'\n[limits]\nheader_timeout = '1h'"));
    let _all = limited(&site, "all", 128);
    let address = site.address("web");
    let mut idle = Vec::from_iter((0..200).map(|_| send(&address, "GET / HT")));
    assert_eq!(site.get("/work").status, 200);
    assert_eq!(rest(idle.remove(0)), "");
    drop(idle);

    let readiness =
        || http::get(site.address("admin"), "/readyz").map_or(0, |response| response.status);
    assert_eq!(readiness(), 200);
    let streams = Vec::from_iter((0..200).map(|_| send(&address, &get("/events"))));
    eventually("it is unready", || readiness() == 503);
    assert_has(
        &site.weaver("status topology.toml").stdout,
        &["listener `web` cannot accept: Too many open files"],
    );
    drop(streams);
    eventually("it is ready again", || readiness() == 200);
}

#[test]
fn admin_answers_a_client_that_has_closed_its_sending_side() {
    let site = probe("", &format!("{ONE}admin = 'localhost:<admin>'"));
    let _all = site.start(["all"]);
    for _ in 0..20 {
        let client = send(&site.address("admin"), &get("/metrics"));
        client.shutdown(Shutdown::Write).unwrap();
        assert!(rest(client).starts_with("HTTP/1.1 200"));
    }
}

#[test]
fn visitors_who_leave_count_neither_as_failed_requests_nor_as_failed_calls() {
    let site = probe("", ONE);
    let _all = site.start(["all"]);
    let address = site.address("web");
    let mut rude = send(&address, &(get("/work") + "G"));
    rude.read_exact(&mut [0]).unwrap();
    rest(send(
        &address,
        &format!("GET /work HTTP/1.1\r\nconnection: close\r\n\r\n{}", get("/work")),
    ));
    let impatient = send(&address, &get("/work?sleep=600000&token=a"));
    await_journal(&site, "began a");
    let unanswered = || {
        let routes = report(&site, "all").lifetime.listeners["web"].routes.clone().into_values();
        routes.fold([0, 0], |[waiting, left], route| {
            [waiting + route.waiting.count_from(0), left + route.abandoned.count_from(0)]
        })
    };
    let [waiting, left] = unanswered();
    assert_eq!(waiting, 1);
    drop((rude, impatient));
    await_journal(&site, "dropped a");
    eventually("it has left", || unanswered() == [0, left + 1]);
    let figures = report(&site, "all").lifetime;
    assert_eq!([figures.requests, figures.calls["Back.work"]], [Tally { total: 2, failed: 0 }; 2]);
}

#[test]
fn a_listener_has_one_tally_for_both_protocols_and_a_panic_is_a_failure() {
    let (site, address) = serving("axum", None);
    let _edge = site.start(["edge"]);
    // Some of these have no entry in HPACK's static table, and so get one when they first come.
    let codes = [200, 503, 418, 500, 503, 201, 418, 599, 0, 201];
    let over_http2 = async {
        let channel = Channel::connect(address.parse().unwrap(), &"edge".parse().unwrap(), None)
            .await
            .unwrap();
        for code in codes {
            let request = axum::http::Request::get(format!("http://a/status/{code}"))
                .body(tonic::body::Body::empty());
            let response = tower::ServiceExt::oneshot(channel.clone(), request.unwrap()).await;
            assert_eq!(response.map_or(0, |response| response.status().as_u16()), code);
        }
    };
    for code in codes {
        assert_eq!(
            http::get(&address, &format!("/status/{code}")).map_or(0, |response| response.status),
            code
        );
    }
    tokio::runtime::Runtime::new().unwrap().block_on(over_http2);
    let tally = || report(&site, "edge").lifetime.listeners["outside"].requests;
    eventually("all are counted", || tally().total == 20);
    assert_eq!(tally().failed, 10);
}

#[test]
fn a_node_whose_workers_are_all_blocked_says_so() {
    let site = probe("", ONE);
    let all = Process::spawn(
        site.command("exec weaver.toml topology.toml all").env("TOKIO_WORKER_THREADS", "1"),
    );
    all.wait_for(" ready ");
    let _clients = [(); 4].map(|()| send(&site.address("web"), &get("/work?block=600000")));
    eventually("it reports that", || report(&site, "all").blocked_secs > 0);
}
