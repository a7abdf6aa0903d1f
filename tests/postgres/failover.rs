//! A singleton passes from node to node, and never runs on two.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::time::{Instant, UNIX_EPOCH};

use harness::https::Authority;
use harness::{Load, Postgres, Process, Signal, Site, assert_has, eventually, http, wait_for};

const NODES: [&str; 3] = ["a", "b", "c"];

/// Each node has the singleton and its caller. They share one journal.
fn site(url: &str) -> Site {
    let node = |name| {
        format!(
            "[nodes.{name}]\naddress = 'localhost:<{name}>'\ncomponents = ['Main', 'Middle', 'Back', 'Keeper', 'Porter']
            listeners = {{ web = 'localhost:<web{name}>', gate = 'localhost:<gate{name}>' }}\n"
        )
    };
    let topology = NODES.map(node).concat() + "[leases]\npostgres = { file = 'url' }";
    let site = Site::new("probe", "name = \"it's a \\\\ probe\"\nargs = ['failover']", &topology);
    site.write("url", url);
    site
}

/// The term and the node of each line of the journal, and its due time if it has one.
fn journal(site: &Site) -> Vec<(u64, usize, Option<u64>)> {
    let parse = |line: &str| {
        let words = Vec::from_iter(line.split(' '));
        let node = NODES.iter().position(|node| *node == words[1]).unwrap();
        (words[0].parse().unwrap(), node, words.get(3).map(|due| due.parse().unwrap()))
    };
    let text = site.read("state/journal");
    text.rsplit_once('\n').map_or("", |(whole, _)| whole).lines().map(parse).collect()
}

/// Waits for a round in a term after this one, and gives that term and its node.
fn next_holder(site: &Site, after: u64, why: &str) -> (u64, usize) {
    let began = Instant::now();
    let is_later = |&(term, _, due): &(u64, usize, Option<u64>)| term > after && due.is_some();
    let (term, node, _) = wait_for("another runs", || journal(site).into_iter().find(is_later));
    println!("{why}: a round of another has begun after {:.1?}", began.elapsed());
    (term, node)
}

#[track_caller]
fn assert_never_two(site: &Site) {
    let lines = journal(site);
    assert!(lines.is_sorted_by(|a, b| a.0 < b.0 || (a.0, a.1) == (b.0, b.1)), "{lines:?}");
    assert!(lines.iter().filter_map(|line| line.2).is_sorted_by(|a, b| a < b), "{lines:?}");
}

fn gate(site: &Site, node: usize) -> String {
    site.address(&format!("gate{}", NODES[node]))
}

#[test]
fn another_takes_over_from_a_holder_that_is_stopped_frozen_or_killed() {
    let database = Postgres::start("127.0.0.1");
    let site = site(database.url());
    let mut nodes = site.start(NODES).map(Some);
    let (term, first) = next_holder(&site, 0, "start");
    site.settle();
    let status = site.weaver("status topology.toml").ok();
    assert_has(
        &status,
        &[&format!("{} holds the lease of `Keeper`, in term {term}", NODES[first])],
    );
    assert_eq!(status.matches("holds the lease").count(), 1);
    for node in 0..3 {
        let answer = http::get(gate(&site, node), "/").unwrap().json();
        assert_eq!((&answer[0]["node"], &answer[1]), (&NODES[first].into(), &term.into()));
    }
    assert_has(&site.weaver("call topology.toml Keeper.term {} --all").ok(), &[&term.to_string()]);

    let loads = [1, 2].map(|offset| Load::start(&gate(&site, (first + offset) % 3), "/"));
    nodes[first].take().unwrap().stop().ok();
    let (term, second) = next_holder(&site, term, "stop");
    for load in loads {
        load.go_on(20);
        assert!(load.finish().iter().all(|answer| answer.json()[1].is_u64()));
    }
    site.weaver("fire topology.toml Keeper.often").ok();
    site.write("state/journal", "");

    let frozen = nodes[second].as_ref().unwrap();
    frozen.freeze();
    let address = gate(&site, second);
    let waiting = std::thread::spawn(move || http::get(address, "/").unwrap().json());
    let (term, third) = next_holder(&site, term, "freeze");
    frozen.signal(Signal::CONT);
    assert_eq!(waiting.join().unwrap()[1], term);

    nodes[third].take().unwrap().kill();
    assert_eq!(next_holder(&site, term, "kill").1, second);
    assert!(http::get(gate(&site, second), "/").unwrap().json()[1].as_u64() > Some(term));
    assert_never_two(&site);
}

/// In transaction mode, and for TLS alone. Gives its URL.
fn pgbouncer(database: &Postgres, files: &Site) -> (Process, String) {
    Authority::default().issue(files, 90);
    let port = database.url().rsplit([':', '/']).nth(1).unwrap();
    let options = format!(
        "[databases]\n* = host=127.0.0.1 port={port} user=notes
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = <bouncer>\nso_reuseport = 1\nunix_socket_dir =\nauth_type = any
pool_mode = transaction\ndefault_pool_size = 1
client_tls_sslmode = require\nclient_tls_cert_file = web.pem\nclient_tls_key_file = web.key\n"
    );
    files.write("pgbouncer.ini", &options);
    std::fs::set_permissions(files.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = files.program("/usr/sbin/pgbouncer");
    if rustix::process::geteuid().is_root() {
        command.uid(65534);
    }
    let process = Process::spawn(command.arg("pgbouncer.ini"));
    process.wait_for("process up");
    let root = files.path("ca.pem").display().to_string().replace(' ', "%20");
    (
        process,
        format!(
            "postgres://notes:hunter2@{}/postgres?sslmode=verify-full&sslrootcert={root}",
            files.address("bouncer")
        ),
    )
}

#[test]
fn it_stops_while_the_database_is_away_and_resumes_through_pgbouncer_with_clocks_hours_apart() {
    let database = Postgres::start("127.0.0.1");
    let files = Site::within("/tmp");
    let (bouncer, url) = pgbouncer(&database, &files);
    let site = site(&url);
    let start = |node: &str, offset: &str| {
        let mut command = site.command(&format!("exec weaver.toml topology.toml {node}"));
        command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
        Process::spawn(command.env("FAKETIME", offset).env("FAKETIME_DONT_FAKE_MONOTONIC", "1"))
    };
    let ahead = start("a", "+1h");
    let (term, _) = next_holder(&site, 0, "start");
    let others = [start("b", "-1h"), start("c", "-2h")];
    site.settle();
    let hour =
        |node: &Process| node.wait_for(" ready ").log().lines().last().unwrap()[..13].to_owned();
    assert_ne!(hour(&ahead), hour(&others[0]));
    ahead.stop().ok();
    let (term, holder) = next_holder(&site, term, "stop");

    bouncer.freeze();
    others[holder - 1].wait_for("since its lease has not been renewed");
    let status = site.weaver("status topology.toml").stdout;
    assert_has(&status, &["the lease of `Keeper` cannot be had: no answer"]);
    assert_eq!(http::get(site.address("webb"), "/relay").unwrap().status, 200);
    bouncer.signal(Signal::CONT);
    next_holder(&site, term, "outage");
    assert_never_two(&site);
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(journal(&site).iter().filter_map(|line| line.2).all(|due| now.abs_diff(due) < 600));
    assert!(others.iter().all(|node| !node.log().contains("hunter2")));
}

#[test]
fn environments_share_a_database_and_no_lease_and_a_row_of_a_later_version_is_left_alone() {
    let database = Postgres::start("127.0.0.1");
    let sites = [site(database.url()), site(database.url())];
    sites[1].write(
        "topology.toml",
        &format!("environment = 'staging'\n{}", sites[1].read("topology.toml")),
    );
    let nodes = sites.each_ref().map(|site| site.exec("a"));
    sites.iter().for_each(|site| _ = next_holder(site, 0, "start"));
    let rows = database.query("SELECT app, environment, component FROM weaver_leases ORDER BY 2");
    assert_eq!(rows, "it's a \\ probe||probe::Keeper\nit's a \\ probe|staging|probe::Keeper");

    database.query("UPDATE weaver_leases SET format = 2, version = 'later' WHERE environment = ''");
    nodes[0].wait_for("from a later version of Weaver");
    eventually("it has stopped", || nodes[0].log().contains("has not been renewed"));
    assert_eq!(database.query("SELECT format FROM weaver_leases ORDER BY environment"), "2\n1");
    assert!(!nodes[1].log().contains("has not been renewed"));
}
