//! What an operator does between deploys, with only port 22 open.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use harness::manual::shown;
use harness::{Output, Process, Signal, Site, assert_has, eventually, http};

use super::{assert_smooth, edit, play, probe, release, weaver};
use crate::{attempt, inside, load, on};

const STATE: &str = "/var/lib/weaver/probe";

/// Lets the controller reach only these ports of a host.
fn open_only(host: &str, ports: &str) {
    inside(
        host,
        &format!(
            "nft 'add table ip wall; flush table ip wall
        add chain ip wall in {{ type filter hook input priority 0; }}
        add rule ip wall in ip saddr 10.77.0.1 tcp dport != {{ {ports} }} drop'"
        ),
    );
}

/// Has ssh reach h2 and h3 only by way of h1.
fn jump_over_h1() {
    let mut config = std::fs::File::options().append(true).open("/etc/ssh/ssh_config").unwrap();
    writeln!(config, "Host h2 h3 twin*\nProxyJump h1\nHost twin*\nHostName h3").unwrap();
    ["h2", "h3"].iter().for_each(|host| open_only(host, "1"));
}

#[test]
fn a_deployment_is_looked_at_restarted_and_its_old_logs_read_through_a_jump_host() {
    let site = probe();
    open_only("h1", "22, 80");
    jump_over_h1();
    weaver(&site, "deploy").ok();
    for flag in ["", "--ssh"] {
        let began = std::time::Instant::now();
        assert_eq!(
            site.weaver(&format!("status topology.toml {flag}")).ok().matches("ready").count(),
            4
        );
        println!("status {flag}: {:.1?}", began.elapsed());
    }
    let every = site.weaver(r#"call topology.toml Back.work {"job":{"log":"ancient"}} --all"#).ok();
    assert_eq!(every.matches("pid").count(), 2);
    assert_eq!(site.weaver("logs topology.toml").ok().matches("ancient").count(), 2);
    site.weaver("log-level topology.toml probe=warn").ok();
    assert_has(&site.weaver("metrics topology.toml probe_logged").ok(), &["ancient"]);

    // By default the jump host's sshd refuses some of twenty logins at once.
    let twins = Vec::from_iter((0..20).map(|n| format!("twin{n}")));
    let back = format!("address = ':9002'\nhosts = {twins:?}\ncomponents = ['Back']");
    site.write("twins.toml", &format!("id = 'v1'\n[tls]\ndir = 'pki'\n[nodes.back]\n{back}"));
    let said = site.weaver("status twins.toml --ssh").ok();
    assert!(!said.contains("down"), "{said}");

    // This is more than a node keeps, and more than journald takes by default.
    let flood = format!("/write?times=100&log={}", "flood".repeat(20));
    (0..120).for_each(|_| assert_eq!(http::get("h1:80", &flood).unwrap().status, 200));
    assert_eq!(http::get("h1:80", "/write?log=farewell").unwrap().status, 200);
    // A thread writes the entries, and an abort does not wait for it.
    let has_it =
        |host| on(host, "journalctl -n 200 -o cat -u 'weaver-probe.back*'").contains("farewell");
    let host =
        harness::wait_for("it is written", || ["h2", "h3"].into_iter().find(|host| has_it(host)));
    on(host, "systemctl kill --signal=ABRT 'weaver-probe.back*.service'");
    eventually("it has crashed", || on(host, "journalctl -n 200 -o cat").contains("6/ABRT"));
    site.weaver("status topology.toml --wait 30s").ok();
    release(&site, "./probe-v2", "");
    weaver(&site, "deploy").ok();
    site.weaver("logs topology.toml").ends(0, &["older entries may be missing"]);
    on(
        "h2",
        "echo '[Journal]\nStorage=volatile' >/etc/systemd/journald.conf; systemctl restart systemd-journald",
    );
    let old = site.follow(&shown("observing.md", "--since"));
    assert_has(&old.stdout, &["ancient", "ancient", "flood", "farewell", "ABRT"]);
    assert_eq!(
        old.stdout.matches("floodflood ").count() + old.stdout.matches("floodflood\n").count(),
        12_000
    );
    let said = old.ends(0, &["the journal of h2 is not persistent"]);
    assert_eq!(said.matches("not persistent").count(), 1, "{said}");
    let query = r#"logs topology.toml --since 1h msg=="farewell"&&component=="Back""#;
    assert_eq!(site.weaver(query).ok().lines().count(), 1);

    let pids = || {
        ["h1", "h2", "h3"]
            .map(|host| on(host, "systemctl show -P MainPID 'weaver-probe.*.service'"))
    };
    let before = pids();
    let load = load("h1:80", "/relay");
    assert_eq!(weaver(&site, "restart back").ok().lines().count(), 2);
    assert_eq!([0, 1, 2].map(|host| pids()[host] == before[host]), [true, false, false]);
    assert_eq!(weaver(&site, "restart").ok().lines().count(), 4);
    assert_smooth(load);
    assert_ne!(pids()[0], before[0]);
    site.weaver("status topology.toml --wait 10s").ok();

    on("h3", "systemctl stop ssh");
    let partial = site.weaver(r#"logs topology.toml --since 1h msg=="ancient""#);
    assert_eq!(partial.stdout.lines().count(), 1);
    partial.ends(1, &["entries of h3 are missing"]);
}

fn echo(site: &Site) -> Process {
    site.write("input", "one\ntwo");
    let mut task = site.program(site.path("weaver"));
    task.args("task weaver.toml topology.toml echo --on h2".split(' '));
    Process::with_stdin(&mut task, Stdio::from(std::fs::File::open(site.path("input")).unwrap()))
}

#[test]
fn a_task_runs_on_a_host_from_the_live_release_and_outlasts_its_connection() {
    let site = probe();
    site.write("production.env", "PASSWORD=hunter3\n");
    edit(
        &site,
        "weaver.toml",
        "['timer']",
        "['timer', 'tasks']\nenv_file.command = ['cat', 'production.env']",
    );
    play(&site, "deploy", "").ok();
    assert_eq!(
        std::fs::read_dir("/dev/shm")
            .unwrap()
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with("weaver"))
            .count(),
        0
    );
    ["h1", "h2", "h3"].iter().for_each(|host| open_only(host, "22"));
    assert_has(&weaver(&site, "task ask -- here").ok(), &["\"back\" [\"here\"]"]);

    ["probe", "key", "production.env"]
        .iter()
        .for_each(|name| std::fs::remove_file(site.path(name)).unwrap());
    let listing = shown("moving-in.md", "--on")
        .replace("import", "ask")
        .replace("weaver", "./weaver")
        .replace("./weaver.toml", "weaver.toml");
    assert_has(&site.follow(&listing).ok(), &["\"back\" [\"first\", \"second\"]"]);
    assert_eq!(weaver(&site, "task variables --on h3 -- PASSWORD").ok(), "hunter3\n");
    assert_has(&weaver(&site, "task ask --on h1 -- %n $HOME ;").ok(), &[r#"["%n", "$HOME", ";"]"#]);
    weaver(&site, "task ask --on h1 -- exit").ends(7, &[]);
    weaver(&site, "task ask --on h1 -- fail").ends(1, &["told to fail"]);
    weaver(&site, "task asks --on h1").ends(2, &["`ask`"]);
    weaver(&site, "task ask --on h9").ends(78, &["no node runs on h9"]);
    let echoed = echo(&site).wait();
    let user = on("h2", &format!("stat -c %u {STATE}/"));
    assert_eq!(echoed.stdout, format!("one\ntwo as {user}\necho finished\n"));
    echoed.ends(0, &["echoed"]);

    on("h2", &format!("touch {STATE}/hold"));
    let task = echo(&site);
    task.wait_for("echoed").signal(Signal::INT);
    assert_has(&task.wait().stdout, &["echo interrupted"]);

    let task = echo(&site);
    task.wait_for("echoed").signal(Signal::HUP);
    let said = task.wait().ends(1, &["the task goes on"]);
    on("h2", &format!("rm {STATE}/hold"));
    eventually("it has finished", || {
        on("h2", said.split('`').nth(1).unwrap()).contains("echo finished")
    });

    on("h2", &format!("touch {STATE}/hold"));
    let task = echo(&site);
    let ssh = format!("/proc/{0}/task/{0}/children", task.wait_for("echoed").pid());
    Output::of(Command::new("sh").args(["-c", &format!("kill -9 $(cat {ssh})")])).ok();
    let said = task.wait().ends(1, &["the task goes on"]);
    on("h2", &format!("rm {STATE}/hold"));
    let journal = said.split('`').nth(1).unwrap();
    eventually("the rest is in the journal", || on("h2", journal).contains("echo finished"));
    eventually("nothing is left", || {
        attempt("h2", "ls -d /run/systemd/system/weaver-*echo*").code != Some(0)
    });
}

#[test]
fn a_host_whose_glibc_is_too_old_is_refused_before_anything_is_copied() {
    let site = probe();
    site.write("getconf", "#!/bin/sh\necho glibc 2.17\n");
    std::fs::set_permissions(site.path("getconf"), PermissionsExt::from_mode(0o755)).unwrap();
    crate::copy(&site, "getconf", "h3", "/usr/local/bin");
    let said = weaver(&site, "deploy").ends(1, &["h3", "needs glibc 2.3"]);
    assert!(said.contains("the host has glibc 2.17"), "{said}");
    assert_eq!(["h1", "h3"].map(|host| on(host, "ls /opt")), ["", ""]);
}
