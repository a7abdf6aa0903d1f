//! `weaver up --ssh` and `weaver ssh`.

use harness::{Process, Signal, Site, assert_has, eventually, http};

use crate::{SPREAD, inside, on, partition, site};

const UP: &str = "up --ssh weaver.toml topology.toml";

fn spawn(site: &Site, args: &str) -> Process {
    Process::spawn(site.program(site.path("weaver")).args(args.split(' ')))
}

fn is_running(host: &str) -> bool {
    on(host, "cat /proc/[0-9]*/comm 2>/dev/null || true").lines().any(|name| name == "probe")
}

#[test]
fn up_copies_once_and_leaves_nothing_running() {
    let site = site(&["weaver", "probe"]);
    site.config("weaver.toml", "./probe".as_ref(), "[Back]\napi_key = { file = 'key' }");
    site.write("key", "hunter2");
    site.write("topology.toml", &SPREAD.replace("h3:", "10.77.0.99:"));
    spawn(&site, UP).wait().ends(1, &["nothing was started", "10.77.0.99: "]);
    site.write("topology.toml", SPREAD);
    on("h3", "mkdir -p .cache; mount -t tmpfs -o noexec none .cache");
    spawn(&site, UP).wait().ends(1, &["nothing was started", "h3: ", "ermission denied"]);
    on("h3", "umount .cache");

    let up = spawn(&site, UP);
    up.wait_for("h3: copying the release").wait_for("web: http://h1:8000");
    assert_eq!(http::get("h1:8000", "/relay?log=hello").unwrap().status, 200);
    up.wait_for("Back: hello").wait_for("back@h3");
    site.settle();
    assert!(http::get("h2:9001", "/").is_err() && is_running("h2"));
    up.wait_for("the peer speaks plain text");
    assert_eq!(
        on("h3", "ls .cache/weaver/probe/*/run"),
        "back.key\nback.pem\nca.pem\ntopology.toml\nweaver.toml"
    );
    up.signal(Signal::INT);
    up.wait().ok();
    assert_eq!(["h1", "h2", "h3"].map(is_running), [false; 3]);

    let up = spawn(&site, UP);
    assert!(!up.wait_for("ready: ").log().contains("copying"));
    // h3 never hears that the controller has gone.
    partition("h3", true);
    drop(up);
    let names = || inside("h3", "cat /proc/[0-9]*/comm; true");
    assert!(names().contains("probe"));
    eventually("all have stopped", || {
        !is_running("h1") && !is_running("h2") && !names().contains("probe")
    });
}

#[test]
fn ssh_deploy_runs_on_each_location() {
    let site = site(&["weaver", "probe"]);
    site.config(
        "weaver.toml",
        "./probe".as_ref(),
        "args = ['tasks']\n[ssh]\nlocations = 'hosts.txt'\nlisteners.web = { address = ':8000' }",
    );
    site.write("hosts.txt", "h1\nroot@h2\n");
    let deploy = spawn(&site, "ssh deploy weaver.toml");
    deploy.wait_for("ready: ");
    for host in ["h1:8000", "h2:8000"] {
        assert_eq!(http::get(host, "/relay?log=hello").unwrap().status, 200);
    }
    let migrations = |host| {
        on(host, "cat .local/state/weaver/probe/journal 2>&1 || true").matches("migrated").count()
    };
    assert_eq!(["h1", "h2"].map(migrations), [1, 0]);
    assert_has(&site.weaver("ssh status --wait 50s").ok(), &["h1", "h2"]);
    assert_has(&site.weaver("ssh metrics probe_logged").ok(), &["hello"]);
    deploy.stop().ok();
    assert_eq!(site.weaver("ssh logs level=='error'").ok().lines().count(), 2);
}

#[test]
fn up_starts_many_nodes_on_a_host_that_only_the_ssh_config_knows() {
    let site = site(&["weaver", "probe"]);
    let config = std::fs::read_to_string("/etc/ssh/ssh_config").unwrap();
    std::fs::write("/etc/ssh/ssh_config", config + "Host WebBox\nHostName h1\n").unwrap();
    site.config("weaver.toml", "./probe".as_ref(), "");
    let backs: String = (1..24).map(|n| format!("nodes.n{n} = {{ address = 'h1:90{n:02}', hosts = ['WebBox'], components = ['Back'] }}\n")).collect();
    let front = "nodes.front = { address = 'h1:9000', hosts = ['WebBox'], components = ['Main', 'Middle'], listeners.web = ':80' }";
    site.write("topology.toml", &(backs + front));
    let up = spawn(&site, UP);
    up.wait_for("ready: 24 nodes");
    assert!(!up.stop().ok().contains("logged-in"));
}
