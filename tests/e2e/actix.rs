//! An app of actix-web has what one of axum has.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use harness::https::Authority;
use harness::{Clients, Load, Process, Signal, Site, assert_has};

fn site(listener: &str) -> Site {
    let topology = format!(
        "nodes.all = {{ address = 'localhost:<all>', components = ['Main'], listeners.web = {listener} }}"
    );
    Site::new(
        "probe-actix",
        "[Main]\nword = 'one'",
        &format!("limits.header_timeout = '1s'\n{topology}"),
    )
}

#[test]
fn it_has_https_metrics_and_time_limits() {
    let site = site("{ address = 'localhost:<web>', cert = 'web.pem', key = 'web.key' }");
    let authority = Authority::default();
    authority.issue(&site, 90);
    let _all = site.start(["all"]);
    let address = site.address("web");
    assert_eq!(
        authority.request(&address, "GET /wait/1500", "").unwrap().body,
        "one https 127.0.0.1"
    );
    assert_has(
        &site.weaver("metrics topology.toml http_request_count").ok(),
        &[r#"route="/wait/{millis}"} 1"#],
    );
    let mut half = authority.connect(&address, &[]).unwrap();
    half.write_all(b"GET / HT").unwrap();
    assert_eq!(half.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
}

#[test]
fn restarts_and_ctrl_c_lose_no_request_on_kept_connections() {
    let site = site("'localhost:<web>'");
    let socket = TcpListener::bind(site.address("web")).unwrap();
    let start = || {
        let script =
            "exec \"$0\" exec weaver.toml topology.toml all --socket web=9 9<&0 </dev/null";
        let mut command = site.program("sh");
        command.args(["-c", script]).arg(harness::binary("weaver"));
        Process::with_stdin(&mut command, OwnedFd::from(socket.try_clone().unwrap()).into())
    };
    let mut node = start();
    let load = Load::of(
        Clients { keep_connections: true, ..Clients::default() },
        &site.address("web"),
        "/wait/20",
    );
    for signal in [Signal::TERM, Signal::INT, Signal::TERM] {
        load.go_on(50);
        let mut events = BufReader::new(TcpStream::connect(site.address("web")).unwrap());
        events.get_mut().write_all(b"GET /events HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
        assert!((&mut events).lines().any(|line| line.unwrap() == "data: hello"));
        node.signal(signal);
        node.wait().ok();
        assert!(std::io::read_to_string(events).unwrap().ends_with("0\r\n\r\n"));
        node = start();
    }
    load.finish();
}
