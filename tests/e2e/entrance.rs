//! What a listener does before the app gets a connection: `redirect`, `proxy_protocol` and `domains`.

use std::io::{Read, Write};
use std::net::TcpStream;

use harness::https::Authority;
use harness::{Site, assert_has, http};
use weavelet_wire::operator::control::ShareCertificate;
use weavelet_wire::transport::acme::Record;
use weavelet_wire::transport::dial::Channel;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::TlsDir;

use crate::{ONE, probe};

const FILES: &str = "cert = 'web.pem', key = 'web.key'";
const V1: &[u8] = b"PROXY TCP4 203.0.113.7 192.0.2.1 4711 443\r\n";
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

/// `rest` goes on with the topology.
fn edge(way: &str, options: &str, rest: &str) -> Site {
    let topology = format!(
        "{ONE}[nodes.edge]\naddress = 'localhost:<edge>'\ncomponents = ['Outside']
        listeners.outside = {{ address = '127.0.0.1:<outside>', {options} }}\n{rest}"
    );
    probe(&format!("args = ['servers']\n[Outside]\nwith = '{way}'"), &topology)
}

#[test]
fn a_redirect_keeps_path_and_query_and_leads_only_to_the_listeners_own_names() {
    let site = edge("axum", &format!("{FILES}, redirect = '127.0.0.1:<plain>'"), "");
    Authority::default().issue(&site, 90);
    let [edge] = site.start(["edge"]);
    let plain = site.port("plain");
    let secure = site.port("outside");
    for (line, host, location) in [
        ("GET /a%20b?c=d&e", format!("web.test:{plain}"), format!("web.test:{secure}/a%20b?c=d&e")),
        ("POST /cart", "WEB.test.".into(), "web.test/cart".into()),
        ("GET /", "shop.wild.test".into(), "shop.wild.test/".into()),
        ("GET /", format!("127.0.0.1:{plain}"), format!("127.0.0.1:{secure}/")),
        ("GET //other.test/", "other.test".into(), "web.test//other.test/".into()),
        ("GET /", "web.test@other.test".into(), "web.test/".into()),
        ("GET /", "web.test/x".into(), "web.test/".into()),
        ("GET http://other.test/x", "web.test".into(), "web.test/x".into()),
        ("OPTIONS *", "web.test".into(), "web.test/".into()),
        ("GET /", String::new(), "web.test/".into()),
    ] {
        let response =
            http::request(site.address("plain"), line, &[&format!("Host: {host}")], "").unwrap();
        assert_eq!(response.status, 308, "{line} {host}");
        assert_eq!(response.header("location"), Some(&*format!("https://{location}")));
    }
    let unknown = http::get(site.address("plain"), "/.well-known/acme-challenge/x").unwrap();
    assert_eq!(unknown.status, 404);
    assert_has(
        &site.weaver("status topology.toml").stdout,
        &["listener `outside` has a certificate for web.test, *.wild.test until 20"],
    );
    let _silent = TcpStream::connect(site.address("plain")).unwrap();
    edge.stop().ok();
}

/// What the app takes for the client's address, if it answers. The header is sent in pieces of this size.
fn client_seen(site: &Site, header: &[u8], piece: usize) -> Option<String> {
    let mut stream = TcpStream::connect(site.address("outside")).unwrap();
    stream.set_nodelay(true).unwrap();
    let bytes = [header, b"GET /peer HTTP/1.0\r\n\r\n"].concat();
    bytes.chunks(piece).try_for_each(|piece| stream.write_all(piece)).ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    Some(response.strip_prefix("HTTP/1.0 200")?.split_once("\r\n\r\n")?.1.to_owned())
}

#[test]
fn the_app_sees_the_client_that_a_listed_balancer_names() {
    let site = edge("axum", "proxy_protocol = ['10.0.0.0/8', '127.0.0.1']", "");
    let [edge] = site.start(["edge"]);
    let _silent =
        Vec::from_iter((0..20).map(|_| TcpStream::connect(site.address("outside")).unwrap()));
    let ends = [203, 0, 113, 7, 192, 0, 2, 1, 18, 103, 1, 187];
    let v2 = [V2, &[0x21, 0x11, 0, 12], &ends].concat();
    let headers = [
        (V1, "203.0.113.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 4711 443\r\n", "2001:db8::7"),
        (b"PROXY TCP6 ::ffff:203.0.113.7 ::1 4711 443\r\n", "203.0.113.7"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (&v2, "203.0.113.7"),
        (&[V2, &[0x21, 0x11, 0, 17], &ends, &[4, 0, 2, 0, 0]].concat(), "203.0.113.7"),
        (&[V2, &[0x20, 0x11, 0, 12], &ends].concat(), "127.0.0.1"),
        (&[V2, &[0x20, 0, 0, 0]].concat(), "127.0.0.1"),
    ];
    for (header, client) in headers {
        for piece in [1, 1000] {
            assert_eq!(client_seen(&site, header, piece).as_deref(), Some(client), "{header:?}");
        }
    }
    let long = [b"PROXY TCP4 ", &[b'1'; 200][..]].concat();
    for header in [&b""[..], b"PROXY TCP4 a b 1 2\r\n", &long, &[V2, &[0x31, 0x11, 0, 0]].concat()]
    {
        assert_eq!(client_seen(&site, header, 1000), None, "{header:?}");
    }
    edge.wait_for("it is listed in `proxy_protocol`, but has sent no valid header");

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut header = random.choice([V1, &v2]).unwrap().to_vec();
        let index = random.usize(..header.len());
        header[index] = random.u8(..);
        TcpStream::connect(site.address("outside")).unwrap().write_all(&header).unwrap();
    }
    assert_eq!(client_seen(&site, V1, 1000).unwrap(), "203.0.113.7");
    assert!(!edge.stop().ends(0, &[]).contains("panicked"));
}

#[test]
fn a_client_that_is_not_listed_cannot_name_another() {
    let site = edge("axum", "proxy_protocol = '10.0.0.0/8'", "");
    let _edge = site.start(["edge"]);
    assert_eq!(client_seen(&site, V1, 1000), None);
    assert_eq!(client_seen(&site, b"", 1000).unwrap(), "127.0.0.1");
}

#[test]
fn the_header_comes_before_tls_and_a_redirect_and_never_reaches_a_server_with_its_own_socket() {
    let listed = "proxy_protocol = ['127.0.0.0/8']";
    let site = edge("axum", &format!("{listed}, {FILES}, redirect = '127.0.0.1:<plain>'"), "");
    let authority = Authority::default();
    authority.issue(&site, 90);
    let _edge = site.start(["edge"]);
    let proxied = |port| {
        let mut stream = TcpStream::connect(site.address(port))?;
        stream.write_all(V1).map(|()| stream)
    };
    let secure = || authority.browser().secure(proxied("outside")?, &[]);
    assert_eq!(http::exchange(secure, "GET /peer", &[], "").unwrap().body, "203.0.113.7");
    assert_eq!(http::exchange(|| proxied("plain"), "GET /", &[], "").unwrap().status, 308);

    let site = edge("tokio", listed, "");
    let _edge = site.start(["edge"]);
    assert_eq!(client_seen(&site, V1, 1000).unwrap(), "127.0.0.1");
}

#[test]
fn check_names_each_mistake_in_a_listeners_options() {
    let domains = "domains = ['web.test']";
    for (options, rest, cause) in [
        ("domains = ['*.web.test']", "", "is a wildcard"),
        ("domains = ['https://web.test/']", "", "with no scheme, port or path"),
        ("domains = 'a.test, b.test'", "", "write each name by itself"),
        ("domains = ['10.0.0.1']", "", "is an IP address"),
        ("domains = ['bücher.test']", "", "`xn--`"),
        ("domains = []", "", "1 to 100 names"),
        (&format!("{domains}, {FILES}"), "", "both `domains` and certificate files"),
        ("redirect = ':80'", "", "has no HTTPS to redirect to"),
        (&format!("{domains}, redirect = '127.0.0.2:<outside>'"), "", "clashes with listener"),
        (&format!("{domains}, redirect = ':<web>'"), "", "clashes with listener `web`"),
        ("proxy_protocol = ['balancer']", "", "neither an IP address nor a network"),
        (domains, "[acme]\ndirectory = 'http://ca.test/dir'", "is not a URL with https"),
        (domains, "[acme]\nemail = 'mailto:ops@web.test'", "is not one email address"),
        (domains, "[acme]\nca = 'weaver.toml'", "holds no certificate"),
        (domains, "[kube]\nnamespace = 'shop'", "cert-manager"),
    ] {
        let site = edge("axum", options, rest);
        let said = site.weaver("check weaver.toml topology.toml").ends(78, &[cause]);
        assert!(said.contains("--> topology.toml:"), "{said}");
    }
    let site = edge("axum", "domains = [' Web.Test. ', 'web.test'], redirect = ':80'", "");
    assert_eq!(site.weaver("check weaver.toml topology.toml").ends(0, &[]), "");
    site.weaver("render kube weaver.toml topology.toml --image shop:1 --out kube")
        .ends(78, &["cert-manager"]);
}

#[tokio::test]
async fn only_a_replica_of_the_listener_is_given_its_key() {
    let rest = "[nodes.twin]\naddress = 'localhost:<twin>'\ncomponents = ['Outside']
        listeners.outside = { address = '127.0.0.1:<other>', domains = 'web.test' }
        [tls]\n[acme]\ndirectory = 'http://127.0.0.1:<closed>/dir'";
    let site = edge("axum", "domains = 'web.test'", rest);
    site.weaver("certs topology.toml").ok();
    let _edge = site.start(["edge"]);
    let directory = format!("http://{}/dir", site.address("closed"));
    let record = Record { directory, names: vec!["web.test".into()], ..Record::default() };
    let pki = TlsDir(site.path("pki"));
    let of_node = |name: &str| pki.node(&name.parse().unwrap());
    for (name, files) in
        [("twin", of_node("twin")), ("all", of_node("all")), ("operator", pki.operator())]
    {
        let tls = Tls::load(files, name).unwrap();
        let address = site.address("edge").parse().unwrap();
        let channel =
            Channel::connect(address, &"edge".parse().unwrap(), Some(&tls)).await.unwrap();
        let answer = channel.ask(&ShareCertificate { record: record.clone() }).await;
        let refusal = (name != "twin").then_some(tonic::Code::PermissionDenied);
        assert_eq!(answer.err().map(|status| status.code()), refusal, "{name}");
    }
}
