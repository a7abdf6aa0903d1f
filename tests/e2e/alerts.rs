//! Being told of trouble: by `status`, and by a heartbeat that stops.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use harness::{Site, assert_has, eventually, http};

use crate::{THREE, probe, status};

/// Writes the URL of a server to `ping.url`, and gives the first line of each request to that.
fn pager(site: &Site) -> mpsc::Receiver<String> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    site.write("ping.url", &format!("http://{}/ping/hunter2\n", listener.local_addr().unwrap()));
    let (sender, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
            client.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
            sender.send(head[0].clone()).unwrap();
        }
    });
    requests
}

#[test]
fn the_heartbeat_is_requested_only_while_every_node_is_well() {
    let site = probe("", &format!("{THREE}[alerts]\nheartbeat = {{ file = 'ping.url' }}"));
    let requests = pager(&site);
    let [front, _middle] = ["front", "middle"].map(|node| site.exec(node));
    front.wait_for("no heartbeat: ");
    site.write("state/sick-back", "");
    let _back = site.exec("back");
    front.wait_for("no heartbeat: node `back` is not ready");
    assert!(requests.try_recv().is_err());

    std::fs::remove_file(site.path("state/sick-back")).unwrap();
    assert_eq!(requests.recv_timeout(harness::PATIENCE).unwrap(), "GET /ping/hunter2 HTTP/1.1");
    assert!(!front.wait_for("the heartbeat is back").log().contains("hunter2"));
}

#[test]
fn a_mistake_in_the_heartbeat_is_named_and_its_url_is_not() {
    for (value, cause) in [
        ("'ping.test/hunter2'", "is not a URL"),
        ("{ url = 'https://ping.test/hunter2' }", "no form of a secret"),
        ("{ file = 'ping.url' }", "cannot read"),
        ("{ command = ['echo', 'hunter2'] }", "is not a URL"),
        ("'https://ping.test/hunter2'\n[kube]\nnamespace = 'shop'", "render prometheus"),
    ] {
        let site = probe("", &format!("{THREE}[alerts]\nheartbeat = {value}"));
        let said = site.weaver("check weaver.toml topology.toml").ends(78, &[cause]);
        assert!(!said.contains("hunter2"), "{said}");
    }
}

#[test]
fn a_crash_loop_fails_status_though_the_node_is_up_and_a_planned_stop_counts_for_nothing() {
    let site = probe("", THREE);
    let [_middle, _back] = ["middle", "back"].map(|node| site.exec(node));
    let restarts = || status(&site)[0]["restarts"].clone();
    for _ in 0..4 {
        let [front] = site.start(["front"]);
        site.settle();
        front.stop().ok();
    }
    let [mut front] = site.start(["front"]);
    assert_eq!(restarts(), 0);
    assert!(status(&site)[0]["memory_bytes"].as_u64().unwrap() > 1 << 20);

    // The loop shows for twice as long as its longest life, so one life is long enough for a busy machine.
    eventually("it has lived", || status(&site)[0]["uptime_secs"].as_u64() >= Some(8));
    for crashes in 1..=3 {
        site.settle();
        front.kill();
        [front] = site.start(["front"]);
        assert_eq!(restarts(), crashes);
    }
    let output = site.weaver("status topology.toml");
    assert_has(&output.stdout, &["RESTARTS", "MEMORY", "ready", " 3 ", "MiB", "keeps crashing"]);
    output.ends(1, &[]);
    eventually("the metric says so", || {
        let metrics = http::get(site.address("admin"), "/metrics").unwrap().body;
        metrics.contains("serviceweaver_concern{kind=\"crash_loop\"} 1")
    });
}

#[test]
fn memory_limits_a_unit_and_a_pod() {
    let limited =
        |size: &str| THREE.replace("[nodes.back]", &format!("[nodes.back]\nmemory = {size}"));
    let site = probe("name = 'probe'", &limited("'512MiB'"));
    site.weaver("render systemd weaver.toml topology.toml --out units").ok();
    assert_has(&site.read("units/weaver-probe.back.service"), &["\nMemoryMax=536870912\n"]);
    assert!(!site.read("units/weaver-probe.front.service").contains("\nMemoryMax"));

    site.write(
        "topology.toml",
        &(limited("'512MiB'").replace("localhost", "") + "[tls]\nenabled = false"),
    );
    site.weaver("render kube weaver.toml topology.toml --image probe:1 --out kube").ok();
    let files = site.path("kube").read_dir().unwrap().flatten();
    let all = String::from_iter(files.flat_map(|file| std::fs::read_to_string(file.path())));
    assert_eq!(all.matches("536870912").count(), 1, "{all}");

    site.write("topology.toml", &limited("512"));
    site.weaver("check weaver.toml topology.toml").ends(78, &["unit"]);
}
