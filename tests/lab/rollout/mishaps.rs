//! Hosts as they really are.

use harness::{assert_has, eventually, http};

use super::{edit, play, probe, release, version, weaver};
use crate::{attempt, on};

const SOCKET: &str = "weaver-probe.web.80.socket";

#[test]
fn a_deploy_copes_with_debians_hosts_file_a_restarted_socket_and_a_full_disk() {
    let site = probe();
    on("h2", "sed -i '/ h2$/d' /etc/hosts; echo '127.0.1.1 h2' >> /etc/hosts");
    on("h3", "mkdir /opt/weaver; mount -t tmpfs -o size=400m none /opt/weaver");
    edit(&site, "topology.toml", "address = \":9001\"\ndial_address", "address");
    let mut command = site.program("ansible-playbook");
    command
        .arg(super::playbook("deploy"))
        .env("PWD", site.path(""))
        .env("PATH", path_with_weaver(&site));
    command
        .args(["-e", "weaver_config=weaver.toml weaver_topology=topology.toml weaver_cli=weaver"]);
    harness::Process::spawn(&mut command).wait_up_to(super::LONG).ok();
    std::fs::copy(site.path("bin/weaver"), site.path("weaver")).unwrap();
    site.settle();
    assert_has(&on("h2", "ss -xH state established"), &["@weaver/"]);

    // A client has had systemd start the unit that holds connections.
    let holds = || attempt("h1", "systemctl is-active 'weaver-probe.hold@*'").code == Some(0);
    on("h1", "systemctl stop weaver-probe.front.a");
    let client = std::net::TcpStream::connect("h1:80").unwrap();
    eventually("it is active", holds);
    on("h1", "systemctl start weaver-probe.front.a");
    drop(client);
    on("h1", &format!("systemctl restart {SOCKET}"));
    assert_eq!(version(), "one");
    on("h1", "systemctl kill -s KILL weaver-probe.front.a");
    eventually("it is back", || http::get("h1:80", "/work").is_ok());

    // The units of an earlier Weaver let a node outlive its socket.
    on(
        "h1",
        &format!(
            "cd /etc/systemd/system; sed -i '/^PartOf=.*socket/d' *.front.a.service
        sed -i /^Requisite/d *.hold@.service; systemctl daemon-reload
        systemctl start weaver-probe.hold@weaver-probe.web.80.service
        ! systemctl restart {SOCKET}"
        ),
    );
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy").ok();
    assert_eq!(version(), "two");

    on("h3", "! cat /dev/zero > /opt/weaver/full");
    release(&site, "./probe-v2", "code = 'third'");
    let said = [weaver(&site, "deploy").stderr, play(&site, "deploy", "").stdout];
    for said in said {
        assert!(said.contains("No space left") && !said.contains("If it is down"), "{said}");
    }
    weaver(&site, "rollback").ok();
    assert_eq!(version(), "one");
}

/// Moves the site's `weaver` to where only `PATH` leads.
fn path_with_weaver(site: &harness::Site) -> String {
    std::fs::create_dir(site.path("bin")).unwrap();
    std::fs::rename(site.path("weaver"), site.path("bin/weaver")).unwrap();
    format!("{}:{}", site.path("bin").display(), std::env::var("PATH").unwrap())
}
