//! `weaver up`.

use harness::{Signal, Site, assert_has, eventually};
use rustix::process::{Pid, kill_process};

use crate::{THREE, probe, served_by, status};

const UP: &str = "up weaver.toml topology.toml";

fn pids(site: &Site) -> Vec<i32> {
    status(site).iter().map(|replica| replica["pid"].as_i64().unwrap() as i32).collect()
}

/// A process that nobody has waited for is still listed, with no program.
fn is_running(pid: &i32) -> bool {
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok()
}

#[test]
fn it_labels_output_restarts_a_crashed_node_and_stops_callers_first() {
    let site = probe("", THREE);
    let up = site.spawn(UP);
    up.wait_for(&format!("ready: 3 nodes\n  web: http://{}\n", site.address("web")));
    kill_process(Pid::from_raw(pids(&site)[2]).unwrap(), Signal::KILL).unwrap();
    assert_eq!(served_by(&site, "/relay"), "back");
    let pids = pids(&site);
    up.signal(Signal::INT);
    let stderr = up.wait().ends(
        0,
        &[
            "node `back` ended (signal: 9",
            "restarting it in 100ms",
            "stopping Main",
            "stopping Middle",
            "stopping Back",
        ],
    );
    assert_has(
        stderr.lines().find(|line| line.contains("starting Back")).unwrap(),
        &["back   | ", "INFO", "Back: starting"],
    );
    assert!(!pids.iter().any(is_running));
}

#[test]
fn no_node_outlives_it_even_if_it_is_killed() {
    let site = probe("", THREE);
    let up = site.spawn(UP);
    up.wait_for("ready: ");
    let pids = pids(&site);
    assert!(pids.iter().all(is_running));
    drop(up);
    eventually("the nodes have gone", || !pids.iter().any(is_running));
}

#[test]
fn a_node_that_cannot_start_or_has_finished_ends_them_all() {
    let site = probe("", THREE);
    let _taken = std::net::TcpListener::bind(site.address("back")).unwrap();
    site.weaver(UP).ends(
        1,
        &[
            &format!("node `back` cannot listen on localhost:{}", site.port("back")),
            "node `back` failed",
        ],
    );
    probe("[Main]\nrun = 'return'", THREE).weaver(UP).ends(0, &["node `front` has finished"]);
    probe("[Mian]", THREE).weaver(UP).ends(78, &["did you mean `Main`"]);
}

#[test]
fn watching_restarts_on_a_good_change_and_loses_no_request() {
    let site = probe("", &format!("settings = 'a.yaml'\n{THREE}"));
    site.write("a.yaml", "");
    // As cargo does it.
    let install = |name: &str| {
        let _ = std::fs::remove_file(site.path("app"));
        std::os::unix::fs::symlink(harness::binary(name), site.path("app")).unwrap();
    };
    site.config("weaver.toml", "./app".as_ref(), "");
    let up = site.spawn("up --watch weaver.toml topology.toml");
    up.wait_for("nothing was started");
    install("probe");
    let await_count =
        |text: &str, count| eventually(text, || up.log().matches(text).count() >= count);
    up.wait_for("ready: ");
    let load = harness::Load::start(&site.address("web"), "/relay");

    install("probe-v2");
    await_count("ready: ", 2);
    assert_eq!(site.get("/relay").json()[2]["version"], "two");

    let (before, good) = (pids(&site), site.read("topology.toml"));
    site.write("a.yaml", "Back: { cod: x }");
    up.wait_for("unknown setting `Back.cod`").wait_for("the change was not applied");
    let busy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = busy.local_addr().unwrap().port().to_string();
    site.write("topology.toml", &good.replace(&site.port("back").to_string(), &port));
    site.write("a.yaml", "");
    up.wait_for(&format!(":{port} for node `back`"));
    load.finish();
    assert!(before.iter().all(is_running));

    site.write("a.yaml", "Back: { start: fail }");
    site.write("topology.toml", &good);
    up.wait_for("told to fail").wait_for("waiting for a change");

    site.write("a.yaml", "");
    await_count("ready: ", 3);
    let load = harness::Load::start(&site.address("web"), "/relay");
    site.write("topology.toml", &good.replace("nodes.back", "nodes.rear"));
    await_count("ready: ", 4);
    assert_eq!(served_by(&site, "/relay"), "rear");
    load.finish();
    let last = pids(&site);
    up.stop().ends(0, &[]);
    assert!(!last.iter().any(is_running));
}

#[test]
fn watching_outlasts_a_binary_that_is_still_open_for_writing() {
    let site = probe("", THREE);
    std::fs::copy(harness::binary("probe"), site.path("app")).unwrap();
    site.config("weaver.toml", "./app".as_ref(), "");
    let linker = std::fs::File::options().append(true).open(site.path("app")).unwrap();
    let up = site.spawn("up --watch weaver.toml topology.toml");
    up.wait_for("still being written");
    drop(linker);
    up.wait_for("ready: ");
}
