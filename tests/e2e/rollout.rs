//! What a rollout needs of a node and of the files. The lab has the rollouts themselves.

use std::net::TcpListener;
use std::os::fd::OwnedFd;

use harness::http::KeptConnection;
use harness::{Process, Site, eventually};
use weavelet_wire::operator::rollout::{Directive, LiveFile, Share, handoff};

use crate::{ONE, probe};

/// Starts a release that shares `socket`, which it gets as its stdin.
fn start(site: &Site, id: &str, socket: &TcpListener) -> Process {
    site.write(&format!("{id}.toml"), &ONE.replace("<all>", &format!("<{id}>")));
    let mut command = site.program("sh");
    let script = format!(
        "exec \"$0\" exec weaver.toml {id}.toml all --id {id} --live-file live --socket web=9 9<&0 </dev/null"
    );
    command.args(["-c", &script]).arg(harness::binary("weaver")).env(handoff::VARIABLE, id);
    let node = Process::with_stdin(&mut command, OwnedFd::from(socket.try_clone().unwrap()).into());
    node.wait_for(" ready ");
    node
}

fn two_releases() -> (Site, TcpListener, [Process; 2]) {
    let site = probe("", ONE);
    site.write("live", "old\n");
    let socket = TcpListener::bind(site.address("web")).unwrap();
    let nodes = ["old", "new"].map(|id| start(&site, id, &socket));
    (site, socket, nodes)
}

#[test]
fn a_shared_socket_that_another_process_makes_blocking_hangs_no_node() {
    let (site, socket, [old, _new]) = two_releases();
    for _ in 0..20 {
        socket.set_nonblocking(false).unwrap();
        assert_eq!(site.get("/work").status, 200);
    }
    old.stop().ok();
}

#[test]
fn a_share_of_the_requests_goes_to_the_release_on_trial_also_from_a_kept_connection() {
    let (site, _socket, [_old, new]) = two_releases();
    let mut client = KeptConnection::default();
    let mut is_new = || client.get(&site.address("web"), "/work").unwrap().json()[0]["id"] == "new";
    assert!(!is_new());
    let share = Share { percent: 25, sockets: [("web".to_owned(), "new".into())].into() };
    let directive = Directive { share: Some(share), ..Directive::default() };
    site.write(
        "next",
        &LiveFile { ids: vec!["old".to_owned()], directive: Some(directive) }.to_string(),
    );
    std::fs::rename(site.path("next"), site.path("live")).unwrap();
    eventually("the new release has a request", &mut is_new);
    assert_eq!((0..40).filter(|_| is_new()).count(), 10);

    // The old release serves what the new one cannot take.
    drop(new);
    assert_eq!((0..8).filter(|_| is_new()).count(), 0);
}

#[test]
fn mistakes_in_the_rollout_table_are_named() {
    let table = "[rollout]\nsteps = [50, 10, 100]\nmax_error_percent = '5%'\nchecks = [{ listener = 'wep', path = '/' }, { listener = 'web', path = 'a b' }]";
    probe("", &format!("{ONE}{table}"))
        .weaver("check weaver.toml topology.toml")
        .ends(78, &["`steps` must rise", "100", "with no `%`", "did you mean `web`", "a b"]);
}
