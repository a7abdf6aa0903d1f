//! The template that is installed by hand, and the units that are rendered.

use harness::{Load, Output, Site, assert_has, eventually, http};

use crate::{attempt, copy, on, site};

const TOPOLOGY: &str = r#"
[nodes.front]
address = "h1:9000"
components = ["Main", "Middle"]
listeners.web = ":80"

[nodes.back]
address = "h1:9001"
components = ["Back"]
"#;

const FRONT: &str = "weaver-probe.front.service";
const BACK: &str = "weaver-probe.back.service";

fn property(unit: &str, name: &str) -> String {
    on("h1", &format!("systemctl show --value -p {name} {unit}"))
}

fn get(path: &str) -> http::Response {
    http::get("h1:80", path).unwrap()
}

fn assert_clean_and_locked_down(unit: &str) {
    let verified = attempt("h1", &format!("systemd-analyze verify --recursive-errors=no {unit}"));
    assert_eq!((verified.code, &*verified.stdout, &*verified.stderr), (Some(0), "", ""));
    let report = on("h1", &format!("systemd-analyze security --threshold=15 {unit}"));
    println!("{}", report.lines().last().unwrap());
}

#[test]
fn the_template_works_as_its_comments_say() {
    let site = site(&["weaver", "probe"]);
    site.config("weaver.toml", "./probe".as_ref(), "");
    site.write("topology.toml", &format!("tls.enabled = false{TOPOLOGY}"));
    copy(&site, "weaver", "h1", "/usr/local/bin");
    copy(&site, "probe weaver.toml topology.toml", "h1", "/etc/weaver");
    copy(
        &site,
        &format!("-C '{}' .", harness::root().join("systemd").display()),
        "h1",
        "/etc/systemd/system",
    );
    on(
        "h1",
        "cd /etc/systemd/system; mkdir weaver@front.service.d; printf '[Unit]\\nPartOf=weaver-web.socket\\n[Service]\\nSockets=weaver-web.socket\\n' > weaver@front.service.d/web.conf",
    );
    on("h1", "systemctl enable --now weaver@front weaver@back");
    assert_eq!(get("/work").json()[1]["node"], "back");
    assert_clean_and_locked_down("weaver@back.service");

    on("h1", "echo '[Bach]' >> /etc/weaver/weaver.toml; ! systemctl restart weaver@front");
    let _client = std::net::TcpStream::connect("h1:80").unwrap();
    eventually("the client has been seen", || {
        property("weaver-hold@weaver-web.service", "ActiveState") == "active"
    });
    let state =
        ["ActiveState", "ExecMainStatus", "NRestarts"].map(|name| property("weaver@front", name));
    assert_eq!(state, ["failed", "78", "0"]);
}

/// Under a path that a unit file would misread, with TLS and a secret.
fn install_rendered(topology: &str) -> Site {
    let site = site(&["weaver", "probe"]);
    // With its symbols, for the profile.
    std::fs::copy(harness::binary("probe"), site.path("probe")).unwrap();
    site.config(
        "weaver.toml",
        "./probe".as_ref(),
        "args = ['tasks']\nenv = ['TOKIO_WORKER_THREADS=1']\n[Back]\napi_key = { file = 'a key' }",
    );
    site.write("a key", "hunter2");
    site.write("topology.toml", &format!("{topology}[tls]\ndir = 'pki'"));
    site.weaver("certs topology.toml").ok();
    let mut render =
        site.command("render systemd weaver.toml topology.toml --out units --host h1 --cli");
    Output::of(render.args([
        r#"/srv/it's "100%" $HOME/weaver"#,
        "--install-dir",
        r#"/srv/it's "100%" $HOME"#,
    ]))
    .ok();
    copy(
        &site,
        "weaver probe weaver.toml topology.toml pki 'a key'",
        "h1",
        r#"'/srv/it'\''s "100%" $HOME'"#,
    );
    copy(&site, "-C units .", "h1", "/etc/systemd/system");
    on("h1", "chmod 600 /srv/*/'a key' /srv/*/weaver.toml");
    site
}

#[test]
fn rendered_units_are_good_citizens() {
    let site = install_rendered(TOPOLOGY);
    let migrate = "systemctl start weaver-probe.migrate.task.service";
    let journal = "/var/lib/weaver/probe/journal";
    assert_has(&on("h1", &format!("{migrate}; cat {journal}; : > {journal}")), &["migrated"]);
    on("h1", "systemctl enable --now weaver-probe.target");
    site.settle();
    [FRONT, BACK].into_iter().for_each(assert_clean_and_locked_down);
    eventually("its status is told", || {
        property(FRONT, "StatusText") == "ready; live with id default"
    });
    assert_eq!(site.weaver("call topology.toml Back.settings").ok(), "[\"\",7]\n");
    assert!(!get("/child").body.contains("socket"));

    get("/work?token=a&log=two%0APRIORITY=0&user=42");
    assert_eq!(on("h1", "cat /var/lib/weaver/probe/journal"), "began a\nended a");
    let entry = harness::wait_for("the entry is in the journal", || {
        serde_json::from_str::<serde_json::Value>(&on(
            "h1",
            "journalctl -o json WEAVER_COMPONENT=Back F_USER=42",
        ))
        .ok()
    });
    assert_eq!(
        [&entry["PRIORITY"], &entry["WEAVER_NODE"], &entry["_SYSTEMD_UNIT"]],
        ["3", "back", BACK]
    );
    assert_ne!(entry["_UID"], "0");

    let load = Load::start("h1:80", "/once?sleep=5");
    for unit in [FRONT, BACK, FRONT, "weaver-probe.target"] {
        on("h1", &format!("systemctl restart {unit}"));
        load.go_on(20);
    }
    load.finish();

    let load = Load::start("h1:80", "/work?spin=10");
    site.weaver("profile topology.toml --duration 1s --out cpu.svg").ok();
    assert_has(&site.read("cpu.svg"), &["spin_for"]);
    for _ in 0..7 {
        on("h1", &format!("systemctl kill -s KILL {BACK}"));
        load.go_on(8);
    }
    load.finish();
}

#[test]
fn the_watchdog_ends_a_runtime_that_hangs_and_a_late_address_is_waited_for() {
    let site = install_rendered(
        &TOPOLOGY.replace("address = \"h1:9001\"", "address = '10.77.9.9:9001'\nhosts = ['h1']"),
    );
    on(
        "h1",
        &format!(
            "sed -i s/WatchdogSec=.*/WatchdogSec=4/ /etc/systemd/system/{BACK}; systemctl start --no-block weaver-probe.target"
        ),
    );
    eventually("it waits", || {
        on("h1", &format!("journalctl -u {BACK}")).contains("does not have the address")
    });
    assert_eq!(property(BACK, "ActiveState"), "activating");
    Output::of(site.program("ip").args("-n h1 address add 10.77.9.9/32 dev eth0".split(' '))).ok();
    let before = get("/work").json()[1]["pid"].clone();

    assert_eq!(get("/once?block=600000").status, 502);
    assert_ne!(get("/work").json()[1]["pid"], before);
    assert_has(&on("h1", &format!("journalctl -u {BACK}")), &["Watchdog timeout"]);
}
