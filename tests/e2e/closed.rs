//! Nothing is open unless the topology says so.

use std::net::{IpAddr, TcpStream, UdpSocket};

use harness::{Site, assert_has};

use crate::{THREE, probe};

const RENDERS: [&str; 2] = [
    "render systemd weaver.toml topology.toml --out units",
    "render kube weaver.toml topology.toml --image probe:1 --out kube",
];

/// `back` has a second replica, on a host that is never started.
fn beyond_loopback(before: &str) -> Site {
    let back = "address = ':<back>'\ndial_address = ['localhost:<back>', 'far.test:<back>']";
    let dns = "[dns]\nservers = ['127.0.0.1:<nobody>']";
    probe("", &format!("{before}{}{dns}", THREE.replace("address = \"localhost:<back>\"", back)))
}

#[test]
fn a_peer_beyond_loopback_turns_tls_on_and_nothing_runs_without_certificates() {
    let site = beyond_loopback("");
    for args in RENDERS
        .into_iter()
        .chain(["exec weaver.toml topology.toml back", "up weaver.toml topology.toml"])
    {
        site.weaver(args).ends(78, &["`weaver certs topology.toml`", "`enabled = false`"]);
    }
    site.weaver("certs topology.toml").ok();
    RENDERS.iter().for_each(|args| drop(site.weaver(args).ok()));
    assert_has(&site.read("units/weaver-probe.back.service"), &["LoadCredential=tls-key:"]);
    assert_has(&site.read("kube/release.yaml"), &["--tls-dir="]);

    let [_front, back] = site.start(["front", "back"]);
    assert_eq!(site.get("/work").status, 200);
    site.write(
        "stranger/topology.toml",
        &format!("tls.enabled = false\n{}", site.read("topology.toml")),
    );
    assert_eq!(site.weaver("call stranger/topology.toml Back.settings").code, Some(1));
    back.wait_for("the peer speaks plain text");
}

#[test]
fn check_passes_what_a_deploy_will_secure() {
    let topology = "nodes.all = { address = 'web1:9000', components = ['Main', 'Middle', 'Back'], listeners.web = ':80' }";
    let checked = probe("", topology).weaver("check weaver.toml topology.toml");
    assert_eq!((checked.code, &*checked.stderr), (Some(0), ""));
}

#[test]
fn a_topology_can_turn_tls_off() {
    let site = beyond_loopback("tls.enabled = false\n");
    RENDERS.iter().for_each(|args| drop(site.weaver(args).ok()));
    assert!(!site.read("kube/release.yaml").contains("--tls-dir"));
    assert_has(&site.read("kube/release.yaml"), &["enabled = false"]);
    let _nodes = site.start(["front", "back"]);
    assert_eq!(site.get("/work").status, 200);
    assert!(!site.path("pki").exists());
}

/// One of this machine's addresses that `localhost` does not stand for.
fn other_address() -> IpAddr {
    let address = IpAddr::from([127, 0, 0, 2]);
    UdpSocket::bind((address, 0)).unwrap();
    address
}

#[test]
fn a_topology_on_loopback_needs_nothing_and_takes_no_other_address() {
    let bare = THREE.replace("address = \"localhost:", "address = \":");
    for (tls, is_open) in [("", false), ("[tls]", true)] {
        let site = probe("", &format!("{bare}{tls}"));
        if is_open {
            site.weaver("certs topology.toml").ok();
        }
        let _nodes = site.start(["front", "back"]);
        assert_eq!(site.get("/work").status, 200);
        assert_eq!(TcpStream::connect((other_address(), site.port("back"))).is_ok(), is_open);
    }
}

#[test]
fn a_mistake_in_a_nodes_env_shows_no_value() {
    for env in ["env = ['KEY=hunter2', 3]", "env = [\n'KEY=hunter2' 'x',\n]"] {
        let stderr = probe("", &format!("{THREE}{env}"))
            .weaver("check weaver.toml topology.toml")
            .ends(78, &["topology.toml:"]);
        assert!(!stderr.contains("hunter2"), "{stderr}");
    }
}
