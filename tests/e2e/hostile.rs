//! Nothing that arrives at a node's address harms it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, future, stream};
use harness::{Process, Site, assert_has, eventually};
use tokio::io::AsyncWriteExt;
use weavelet_wire::codec::encode;
use weavelet_wire::peer::handshake::{Feature, Hello, Identity, PROTOCOL, Pairing};
use weavelet_wire::peer::preface::Preface;
use weavelet_wire::peer::pulse::Pulse;
use weavelet_wire::peer::stream::{
    CallFrame, Frame, Inbox, Lane, Lanes, Outbox, ReplyStatus, plain,
};
use weavelet_wire::transport::dial::Channel;
use weavelet_wire::transport::grpc::WINDOW;

use crate::{THREE, probe, served_by};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

#[test]
fn junk_is_shrugged_off() {
    let site = probe("", THREE);
    let nodes = site.start(["front", "back"]);
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..300 {
        let junk: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(round * 7).collect();
        let mut stream = TcpStream::connect(site.address(["back", "admin"][round % 2])).unwrap();
        let prefaces = [PREFACE, &[], Preface::Frames.bytes(), Preface::Pulse.bytes(), &[]];
        // A length that is likely, so that the frame is looked at.
        let length = if round % 3 == 0 { &[0, 0, 0, 40][..] } else { &[] };
        let _ = stream.write_all(&[prefaces[round % 5], length, &junk].concat());
    }
    assert_eq!(served_by(&site, "/work"), "back");
    assert!(nodes.iter().all(|node| !node.log().contains("panicked")));
}

/// A connection to `back` that never pings. A [`Channel`] gives up on a node that is too busy to
/// answer a ping in time, as one is that encodes many megabytes unoptimised on a loaded machine.
async fn connect(site: &Site) -> tonic::transport::Channel {
    let endpoint = tonic::transport::Endpoint::try_from(format!("http://{}", site.address("back")));
    let endpoint = endpoint
        .unwrap()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW);
    endpoint.connect().await.unwrap()
}

/// Opens both lanes to `back`, as `front` would. What arrives on either is in the one inbox.
async fn greet(site: &Site, protocol: u32, features: &[Feature]) -> (Lanes, Inbox) {
    let connect = async || tokio::net::TcpStream::connect(site.address("back")).await.unwrap();
    let incarnation = Pulse::over(Box::new(connect().await)).await.unwrap().incarnation();
    let id = weavelet_wire::unique_id();
    let open = async |lane| {
        let hello = Hello {
            from: Identity {
                protocol,
                app: "probe".to_owned(),
                id: Default::default(),
                node: "front".parse().unwrap(),
            },
            to: "back".parse().unwrap(),
            components: Vec::new(),
            features: features.to_vec(),
            pairing: Some(Pairing { id, lane, incarnation }),
        };
        let (outbox, outgoing) = Outbox::new(1 << 30);
        outbox.send(Frame::Hello(serde_json::to_vec(&hello).unwrap().into()));
        let mut socket = connect().await;
        socket.write_all(Preface::Frames.bytes()).await.unwrap();
        let (frames, writer) = plain::split(socket, outgoing, Default::default());
        tokio::spawn(writer);
        (outbox, frames.chain(stream::iter([Err("the lane has ended".into())])))
    };
    let (small, from_small) = open(Lane::Small).await;
    let (bulk, from_bulk) = open(Lane::Bulk).await;
    (Lanes { small, bulk }, Inbox::new(stream::select(from_small, from_bulk), 1 << 20))
}

#[tokio::test]
async fn a_peer_of_another_version_is_told_why_it_is_refused() {
    let site = probe("", THREE);
    let _back = site.start(["back"]);
    for (protocol, features, cause) in [
        (PROTOCOL + 1, Feature::ALL, "protocol version"),
        (PROTOCOL, &[Feature::Expiry], "build the app again"),
    ] {
        let (_lanes, mut inbox) = greet(&site, protocol, features).await;
        let Frame::Reject(text) = inbox.next().await.unwrap().0 else { panic!("{cause}") };
        assert_has(str::from_utf8(&text).unwrap(), &[cause]);
    }
    let request = axum::http::Request::post("http://back/weaver.v1.Node/Calls");
    let request = request.body(tonic::body::Body::empty()).unwrap();
    let response = tower::ServiceExt::oneshot(connect(&site).await, request).await.unwrap();
    let status = tonic::Status::from_header_map(response.headers()).unwrap();
    assert_has(status.message(), &["build it again"]);
}

#[tokio::test]
async fn a_peer_with_bad_payloads_gets_errors() {
    let site = probe("", THREE);
    let [back] = site.start(["back"]);
    let (lanes, mut inbox) = greet(&site, PROTOCOL, Feature::ALL).await;
    let nested = [&b"\x81\xa1x"[..], &[0x91; 1_000_000]].concat();
    let payloads: [&[u8]; 5] =
        [b"", b"\x81\xa5sle", b"\xdf\xff\xff\xff\xff", b"\x81\xa3log\xdb\xff\xff\xff\xff", &nested];
    let mut calls: Vec<_> = payloads.iter().map(|payload| (0, 0, &[][..], *payload)).collect();
    calls.extend([
        (9, 0, &[][..], &b"\x80"[..]),
        (0, 99, &[], b"\x80"),
        (0, 0, b"\x01short", b"\x80"),
    ]);
    let on_each_lane = [Lane::Small, Lane::Bulk]
        .into_iter()
        .flat_map(|lane| calls.iter().map(move |call| (lane, *call)));
    for (id, (lane, (component, method, baggage, payload))) in (0..).zip(on_each_lane) {
        let (deadline, [baggage, payload]) = (
            tokio::time::Instant::now() + Duration::from_secs(60),
            [baggage, payload].map(Bytes::copy_from_slice),
        );
        lanes[lane].send(Frame::Call(CallFrame {
            id,
            component,
            method,
            caller: 7,
            deadline,
            expires: i64::MAX,
            start_by: None,
            baggage,
            payload,
        }));
        loop {
            if let Frame::Reply(answered, outcome, _) = inbox.next().await.unwrap().0 {
                assert_eq!((answered, outcome), (id, ReplyStatus::Failed));
                break;
            }
        }
    }
    // More payloads at once than the protocol allows end the stream.
    (100..110).for_each(|id| {
        assert!(lanes.bulk.send(Frame::Chunk { id, part: Bytes::from_static(b"x"), rest: 0 }))
    });
    while inbox.next().await.is_ok() {}
    assert!(!back.stop().ends(0, &[]).contains("panicked"));
}

/// Asks for `calls` results of `size` bytes, and returns once the node has taken the calls.
fn ask_for_blobs(site: &Site, outbox: &Outbox, calls: u64, size: usize) {
    let call = |id, method, payload: Vec<u8>| {
        let deadline = tokio::time::Instant::now() + harness::PATIENCE;
        let (baggage, payload) = (Bytes::new(), payload.into());
        assert!(outbox.send(Frame::Call(CallFrame {
            id,
            component: 0,
            method,
            caller: 0,
            deadline,
            expires: i64::MAX,
            start_by: None,
            baggage,
            payload
        })));
    };
    // `blob`, and then `work`, which tells when they have had their turn.
    (0..calls).for_each(|id| {
        call(id, 4, [encode(&[0u8; 0][..]).unwrap(), encode(&size).unwrap()].concat())
    });
    call(calls, 0, encode(&serde_json::json!({ "sleep": 1, "token": "last" })).unwrap());
    crate::await_journal(site, "ended last");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_stops_waits_for_a_peer_that_is_slow_to_read_a_large_result() {
    let site = probe("", THREE);
    let [back] = site.start(["back"]);
    let (lanes, mut inbox) = greet(&site, PROTOCOL, Feature::ALL).await;
    ask_for_blobs(&site, &lanes.small, 1, 16 << 20);
    back.signal(harness::Signal::TERM);
    back.wait_for("waiting for a peer to read its last results");
    let mut answered = Vec::new();
    let mut goodbyes = 0;
    while goodbyes < 2 {
        match inbox.next().await.map(|(frame, _)| frame) {
            Ok(Frame::Reply(id, ReplyStatus::Returned, _)) => answered.push(id),
            Ok(Frame::Goodbye) => goodbyes += 1,
            // The small lane may be closed while the result is still on its way.
            Err(error) => {
                assert_eq!((goodbyes, error.to_string()), (1, "the lane has ended".to_owned()))
            }
            _ => {}
        }
    }
    answered.sort_unstable();
    assert_eq!(answered, [0, 1]);
    back.wait().ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_uploads_from_outside_are_shed_and_cost_peers_nothing() {
    let site = probe("", &format!("{THREE}[limits]\nmax_message = '1MiB'"));
    let _nodes = site.start(["front", "back"]);
    let channel = connect(&site).await;
    // gRPC's prefix promises a mebibyte, and the last of it never comes.
    let most = Bytes::from([&[0, 0, 0x10, 0, 0][..], &vec![0; 1_000_000]].concat());
    let uploads = (0..20).map(|_| {
        let parts = stream::iter([std::io::Result::Ok(most.clone())]).chain(stream::pending());
        let body = tonic::body::Body::new(axum::body::Body::from_stream(parts));
        let request = axum::http::Request::post("http://back/probe.Back/blob").body(body).unwrap();
        Box::pin(tower::ServiceExt::oneshot(channel.clone(), request))
    });
    let first = tokio::time::timeout(harness::PATIENCE, future::select_all(uploads)).await;
    let (response, _, _stalled) = first.unwrap();
    let status = tonic::Status::from_header_map(response.unwrap().headers()).unwrap();
    assert_eq!(status.code(), tonic::Code::ResourceExhausted, "{status}");
    assert_eq!(site.get("/blob?size=1000000&reply=1").body, "[1,7]");
}

#[tokio::test(flavor = "multi_thread")]
async fn large_results_for_a_peer_that_does_not_read_wait_before_they_are_made() {
    const CALLS: u64 = 400;
    let site = probe("", &format!("{THREE}[limits]\nmax_message = '1MiB'"));
    let [back] = site.start(["back"]);
    let (lanes, mut inbox) = greet(&site, PROTOCOL, Feature::ALL).await;
    ask_for_blobs(&site, &lanes.small, CALLS, 1_000_000);
    assert!(back.kibibytes("RssAnon") < 200 << 10);
    let mut returned = 0;
    while returned <= CALLS {
        if let Frame::Reply(_, status, _) = inbox.next().await.unwrap().0 {
            assert!(status == ReplyStatus::Returned);
            returned += 1;
        }
    }
}

#[test]
fn idle_connections_and_a_lack_of_descriptors_keep_no_peer_out() {
    let site = probe("", &format!("{THREE}[tls]\ndir = 'pki'"));
    site.weaver("certs topology.toml").ok();
    let limited = "ulimit -n 64 && exec \"$0\" exec weaver.toml topology.toml \"$1\"";
    let [front, back] = ["front", "back"].map(|node| {
        Process::spawn(
            site.program("sh").args(["-c", limited]).arg(harness::binary("weaver")).arg(node),
        )
    });
    let connect = |port: &str| TcpStream::connect(site.address(port)).unwrap();
    back.wait_for(" ready ");
    front.wait_for(" ready ");

    // The test's own descriptors are limited too, so it keeps only the latest of its connections.
    let mut stalled = std::collections::VecDeque::new();
    for _ in 0..3000 {
        stalled.push_back(connect("back"));
        let _ = stalled.back().unwrap().write_all(b"\x16\x03\x01\x02");
        stalled.drain(..stalled.len().saturating_sub(300));
    }
    assert_eq!(stalled[0].read(&mut [0]).unwrap_or(0), 0, "an old connection has not made room");
    site.weaver("call topology.toml Back.settings").ok();
    assert!(back.descriptors() < 50);

    let clients: Vec<TcpStream> = (0..100).map(|_| connect("web")).collect();
    front.wait_for("Too many open files");
    drop(clients);
    eventually("it serves again", || served_by(&site, "/work") == "back");
    assert_eq!(front.log().matches("cannot accept").count(), 1);
}

#[tokio::test]
async fn standard_grpc_health_is_served() {
    use tonic_health::pb::health_check_response::ServingStatus::{NotServing, Serving};
    use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
    let site = probe("", THREE);
    let _back = site.start(["back"]);
    let channel =
        Channel::connect(site.address("back").parse().unwrap(), &"back".parse().unwrap(), None)
            .await
            .unwrap();
    let mut client = HealthClient::with_origin(channel, "http://back".parse().unwrap());
    let request = |service: &str| HealthCheckRequest { service: service.to_owned() };
    assert_eq!(client.check(request("")).await.unwrap().get_ref().status(), Serving);
    assert_eq!(client.check(request("nothing")).await.unwrap_err().code(), tonic::Code::NotFound);

    let mut changes = client.watch(request("probe.Back")).await.unwrap().into_inner();
    assert_eq!(changes.message().await.unwrap().unwrap().status(), Serving);
    site.write("state/sick-back", "");
    assert_eq!(changes.message().await.unwrap().unwrap().status(), NotServing);
}
