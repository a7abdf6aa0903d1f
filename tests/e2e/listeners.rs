//! HTTPS, long connections, and servers that want a socket of their own.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use harness::https::Authority;
use harness::{Signal, Site, assert_has, eventually, http};
use tungstenite::Message;
use tungstenite::protocol::frame::coding::CloseCode;

use crate::{ONE, probe};

const CHECK: &str = "check weaver.toml topology.toml";

/// With a certificate, if there is an authority.
pub(crate) fn serving(way: &str, authority: Option<&Authority>) -> (Site, String) {
    let tls = authority.map_or("", |_| ", cert = 'web.pem', key = 'web.key'");
    let topology = format!(
        "{ONE}[nodes.edge]\naddress = 'localhost:<edge>'\ncomponents = ['Outside']
        listeners.outside = {{ address = '127.0.0.1:<outside>'{tls} }}
        [limits]\ndrain_timeout = '10m'"
    );
    let site = probe(&format!("args = ['servers']\n[Outside]\nwith = '{way}'"), &topology);
    authority.inspect(|authority| authority.issue(&site, 90));
    let address = site.address("outside");
    (site, address)
}

#[test]
fn axum_serves_https_beside_silent_clients_and_never_plain_text() {
    let authority = Authority::default();
    let (site, address) = serving("axum", Some(&authority));
    let [edge] = site.start(["edge"]);
    let mut silent: Vec<_> = (0..20).map(|_| TcpStream::connect(&address).unwrap()).collect();
    assert_eq!(authority.request(&address, "GET /peer", "").unwrap().body, "127.0.0.1");
    let agreed = authority.connect(&address, &["h2", "http/1.1"]).unwrap();
    assert_eq!(agreed.conn.alpn_protocol(), Some(&b"http/1.1"[..]));
    let plain = http::get(&address, "/peer").unwrap();
    assert_eq!((plain.status, plain.body.contains("speaks HTTPS")), (400, true));

    silent[0].set_read_timeout(Some(harness::PATIENCE)).unwrap();
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0, "a handshake has a time limit");
    let _halfway = TcpStream::connect(&address).unwrap();
    edge.stop().ok();
}

#[test]
fn tonic_serves_https_and_offers_only_http2() {
    let authority = Authority::default();
    let (site, address) = serving("tonic", Some(&authority));
    let _edge = site.start(["edge"]);
    assert!(authority.connect(&address, &["http/1.1"]).is_err());
    let (mut secure, mut frame) =
        (authority.connect(&address, &["http/1.1", "h2"]).unwrap(), [0; 4]);
    secure.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    secure.read_exact(&mut frame).unwrap();
    assert_eq!((secure.conn.alpn_protocol(), frame[3]), (Some(&b"h2"[..]), 4), "a SETTINGS frame");
}

#[test]
fn a_way_of_serving_that_has_no_tls_fails_with_a_certificate() {
    for way in ["accept", "tokio"] {
        let (site, _) = serving(way, Some(&Authority::default()));
        site.exec("edge").wait().ends(1, &["has a certificate", "`Listener::connections`"]);
    }
}

#[test]
fn a_renewed_certificate_is_picked_up_and_a_bad_one_is_not() {
    let (old, new) = (Authority::default(), Authority::default());
    let (site, address) = serving("axum", Some(&old));
    let [edge] = site.start(["edge"]);
    let first_key = site.read("web.key");
    new.issue(&site, 3);
    eventually("it shows the new one", || new.connect(&address, &[]).is_ok());
    let soon = "the certificate of listener `outside` expires in 3 days";
    site.weaver(CHECK).ends(0, &[soon]);
    assert_has(&site.weaver("status topology.toml").stdout, &[soon]);

    old.issue(&site, -1);
    eventually("it has seen the expired one", || {
        new.connect(&address, &[]).unwrap();
        edge.log().contains("keeping the old TLS files: the certificate has expired")
    });
    for (key, why) in [(&*first_key, "web.key is not the key of"), ("nonsense", "web.key")] {
        site.write("web.key", key);
        let known = edge.log().matches("keeping the old TLS files").count();
        eventually("it has seen the change", || {
            new.connect(&address, &[]).unwrap();
            edge.log().matches("keeping the old TLS files").count() > known
        });
        site.weaver(CHECK).ends(78, &[why, "topology.toml:"]);
    }
    edge.stop().ok();
    site.exec("edge").wait().ends(78, &["web.key"]);
}

#[test]
fn event_streams_and_websockets_end_cleanly_when_the_node_stops() {
    let (site, address) = serving("axum", None);
    let [edge] = site.start(["edge"]);
    let connect = || {
        let stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(harness::PATIENCE)).map(|()| stream).unwrap()
    };
    let mut events = BufReader::new(connect());
    events.get_mut().write_all(b"GET /events HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
    assert!((&mut events).lines().any(|line| line.unwrap() == "data: hello"));
    let (mut socket, _) = tungstenite::client("ws://a/echo", connect()).unwrap();
    // Each way in which a frame can tell its length.
    for len in [0, 125, 126, 65_535, 65_536, 1 << 20] {
        let message = Message::binary(vec![0x88; len]);
        socket.send(message.clone()).unwrap();
        assert_eq!(socket.read().unwrap(), message);
    }

    edge.signal(Signal::TERM);
    let last = socket.read().unwrap();
    assert!(
        matches!(&last, Message::Close(Some(frame)) if frame.code == CloseCode::Away),
        "{last:?}"
    );
    let mut rest = String::new();
    events.read_to_string(&mut rest).unwrap();
    assert!(rest.ends_with("0\r\n\r\n"), "{rest:?}");
    edge.wait().ok();
}

#[test]
fn a_server_can_take_the_socket_for_itself() {
    let (site, address) = serving("tokio", None);
    let [edge] = site.start(["edge"]);
    assert_eq!(http::get(&address, "/peer").unwrap().body, "127.0.0.1");
    edge.stop().ok();
}

#[test]
fn a_client_that_is_slow_to_begin_is_answered_by_a_node_that_stops() {
    let (site, address) = serving("axum", None);
    let [edge] = site.start(["edge"]);
    let mut slow = TcpStream::connect(&address).unwrap();
    // Connections are accepted in their order, so the node has the first by the end of this request.
    http::get(&address, "/peer").unwrap();
    edge.signal(Signal::TERM);
    // This is how slow the client is, as after a lost packet.
    std::thread::sleep(std::time::Duration::from_millis(500));
    slow.write_all(b"GET /peer HTTP/1.0\r\n\r\n").unwrap();
    assert_has(&std::io::read_to_string(slow).unwrap(), &["200 OK"]);
    edge.wait().ok();
}
