//! Signals, standard streams, odd files and limits, as a Unix program must take them.

use std::io::{BufRead, BufReader, PipeReader, Read};
use std::net::TcpStream;
use std::process::Command;

use harness::{Output, Process, Signal, Site, assert_has, eventually, http};
use rustix::process::{Pid, kill_process};

use crate::{ONE, THREE, await_journal, probe, served_by, status};

const EXEC: &str = "exec weaver.toml topology.toml all";
const UP: &str = "up weaver.toml topology.toml";

/// Runs `script` in bash, where `$0` is `weaver`.
fn shell(site: &Site, script: &str) -> Command {
    let mut bash = site.program("bash");
    bash.args(["-c", script]).arg(harness::binary("weaver"));
    bash
}

/// Starts `weaver` with both of its output streams on a pipe, which it does not read.
fn unread(site: &Site, args: &str, is_blocking: bool) -> (Process, PipeReader) {
    let (reader, writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, !is_blocking).unwrap();
    let mut command = shell(site, &format!("exec \"$0\" {args} >&0 2>&0 </dev/null"));
    (Process::with_stdin(&mut command, writer.into()), reader)
}

fn kill_back(site: &Site) {
    kill_process(
        Pid::from_raw(status(site)[2]["pid"].as_i64().unwrap() as i32).unwrap(),
        Signal::KILL,
    )
    .unwrap();
}

#[test]
fn one_wish_to_stop_gives_a_full_drain_however_it_comes() {
    for command in [EXEC, UP] {
        for signals in [&[Signal::HUP][..], &[Signal::TERM, Signal::INT, Signal::HUP, Signal::TERM]]
        {
            let site = probe("", ONE);
            let running = site.spawn(command);
            site.settle();
            std::thread::scope(|scope| {
                let request = scope.spawn(|| served_by(&site, "/work?sleep=700&token=a"));
                await_journal(&site, "began a");
                signals.iter().for_each(|&signal| running.signal(signal));
                assert_eq!(request.join().unwrap(), "all");
            });
            running.wait().ends(0, &["stopping Back"]);
        }
    }
}

#[test]
fn a_signal_that_is_ignored_or_that_the_app_catches_stops_nothing() {
    for command in [EXEC, UP] {
        let site = probe("", ONE);
        let running =
            Process::spawn(&mut shell(&site, &format!("trap '' HUP INT; exec \"$0\" {command}")));
        site.settle();
        [Signal::HUP, Signal::INT].into_iter().for_each(|signal| running.signal(signal));
        served_by(&site, "/work?sleep=300");
        assert!(!running.log().contains("stopping"), "{}", running.log());
        running.stop().ok();
    }

    let site = probe("", ONE);
    let [node] = site.start(["all"]);
    site.get("/hangups");
    node.signal(Signal::HUP);
    node.wait_for("reloading");
    served_by(&site, "/work?sleep=300");
    assert!(!node.log().contains("stopping"), "{}", node.log());
}

#[test]
fn up_restarts_and_stops_nodes_while_its_output_is_full_or_closed() {
    for is_closed in [false, true] {
        let site = probe("", THREE);
        let (up, reader) = unread(&site, UP, true);
        let _reader = (!is_closed).then_some(reader);
        site.settle();
        assert_eq!(site.get(&format!("/work?times=100&log={}", "x".repeat(4000))).status, 200);
        kill_back(&site);
        assert_eq!(served_by(&site, "/work"), "back");
        up.stop().ok();
    }
}

#[test]
fn results_and_logs_arrive_whole_on_a_pipe_that_does_not_block() {
    let site = probe("", ONE);
    let (node, log) = unread(&site, EXEC, false);
    site.settle();
    let text = "x".repeat(4000);
    assert_eq!(site.get(&format!("/work?times=100&log={text}")).status, 200);
    let lines = BufReader::new(log).lines().map(Result::unwrap);
    let counting = std::thread::spawn(move || lines.filter(|line| line.contains(&text)).count());

    let (call, mut result) =
        unread(&site, r#"call topology.toml Back.blob '{"data":[],"reply":200000}'"#, false);
    eventually("the pipe is full", || rustix::io::ioctl_fionread(&result).unwrap() >= 1 << 16);
    let mut json = String::new();
    result.read_to_string(&mut json).unwrap();
    assert_eq!(serde_json::from_str::<Vec<u8>>(&json).unwrap().len(), 200_000);
    call.wait().ok();
    node.stop().ok();
    assert_eq!(counting.join().unwrap(), 100);
}

#[test]
fn a_command_that_has_nothing_more_to_say_ends_with_its_reader() {
    let site = probe("args = ['feeds']", &ONE.replace("\"Back\"", "'Back', 'Feed', 'Reader'"));
    let _all = site.start(["all"]);
    let first = Output::of(&mut shell(&site, "\"$0\" logs -f topology.toml | head -1")).ok();
    assert_has(&first, &["starting"]);
    let silent = r#""$0" call topology.toml Feed.count '{"end":1,"millis":9000000}' | true"#;
    Output::of(&mut shell(&site, silent)).ok();
}

#[test]
fn an_input_that_is_a_pipe_is_refused_at_once() {
    let (config, tls) =
        ("env_file = '.env'\n[Back]\napi_key = { file = 'key' }", "[tls]\ndir = 'pki'");
    let refused = |site: &Site, script: &str| {
        Output::of(&mut shell(site, script)).ends(78, &["must be a regular file"]);
    };
    for (name, commands) in [
        ("weaver.toml", &[EXEC, UP, "describe weaver.toml"][..]),
        ("topology.toml", &[EXEC, UP, "status topology.toml", "certs topology.toml"]),
        ("key", &[EXEC, UP]),
        (".env", &[EXEC, UP]),
        ("pki/all.key", &[EXEC, UP, "certs topology.toml"]),
        ("pki/operator.key", &["status topology.toml"]),
    ] {
        let site = probe(config, &format!("{ONE}{tls}"));
        site.weaver("certs topology.toml").ok();
        ["key", ".env"].into_iter().for_each(|name| site.write(name, ""));
        Output::of(&mut shell(&site, &format!("rm {name} && mkfifo {name}"))).ok();
        commands.iter().for_each(|command| refused(&site, &format!("exec \"$0\" {command}")));
    }
    let site = probe("[Mian]", ONE);
    refused(&site, "\"$0\" check <(cat weaver.toml) topology.toml");
    refused(&site, "\"$0\" check /dev/stdin topology.toml < weaver.toml");
}

#[test]
fn the_limit_on_descriptors_is_raised_and_the_node_keeps_some_for_itself() {
    let site = probe("", THREE);
    let limited = "ulimit -Sn 64; ulimit -Hn 256; exec \"$0\" exec weaver.toml topology.toml front";
    let (front, [mut back, _middle]) =
        (Process::spawn(&mut shell(&site, limited)), site.start(["back", "middle"]));
    site.settle();
    let clients = |count| {
        Vec::from_iter((0..count).map(|_| TcpStream::connect(site.address("web")).unwrap()))
    };
    let _some = clients(100);
    let mut kept = http::KeptConnection::default();
    assert_eq!(kept.get(&site.address("web"), "/work").unwrap().status, 200);

    let _too_many = clients(300);
    front.wait_for("cannot accept");
    for _ in 0..100 {
        assert_eq!(http::get(site.address("admin"), "/healthz").unwrap().status, 200);
    }
    back.kill();
    let _back = site.start(["back"]);
    assert_eq!(kept.get(&site.address("web"), "/work").unwrap().status, 200);
    site.settle();
}

#[test]
fn up_keeps_trying_a_node_whose_binary_is_away() {
    let site = probe("", THREE);
    let link = || std::os::unix::fs::symlink(harness::binary("probe"), site.path("probe")).unwrap();
    link();
    site.config("weaver.toml", "./probe".as_ref(), "");
    let up = site.spawn(UP);
    up.wait_for("ready: ");
    std::fs::remove_file(site.path("probe")).unwrap();
    kill_back(&site);
    up.wait_for("(exit status: 78); restarting it");
    link();
    assert_eq!(served_by(&site, "/relay"), "back");
    up.stop().ok();
}

#[test]
fn the_apps_variables_cannot_replace_those_of_its_deployer() {
    let site =
        probe("args = ['tasks']\nenv = ['WEAVER_LOG_FORMAT=text', 'NOTIFY_SOCKET=/nowhere']", ONE);
    let running = site.spawn("single deploy weaver.toml");
    running.wait_for("ready: ");
    running.stop().ok();
    assert_has(&site.weaver("single logs").ok(), &["starting Back"]);
    let mut task = site.command("task weaver.toml topology.toml variables -- NOTIFY_SOCKET");
    assert_eq!(Output::of(task.env("NOTIFY_SOCKET", "/run/own")).ok(), "/run/own\n");
}

#[test]
fn a_setting_with_quotes_too_many_or_too_few_is_told_so() {
    for (setting, remedy) in [
        ("[Back]\nsicken_after_ms = '495'", "expected u64; drop the quotes"),
        ("[Main]\nbare = 'true'", "drop the quotes"),
        ("[Back]\ncode = 495", "put it in quotes"),
    ] {
        probe(setting, ONE).weaver("check weaver.toml topology.toml").ends(78, &[remedy]);
    }
}

#[test]
fn a_reader_that_has_gone_cancels_no_call_and_hides_no_failure() {
    let site = probe("", crate::REPLICATED);
    let _replicas = site.start(["b1", "b2"]);
    site.write("state/ill-b2", "hang");
    let call = r#""$0" call topology.toml Back.work '{"job":{}}' --all --timeout 1s"#;
    Output::of(&mut shell(&site, &format!("set -o pipefail; {call} | true")))
        .ends(1, &["node `b2`"]);
    Output::of(&mut shell(&site, "set -o pipefail; \"$0\" status topology.toml | true"))
        .ends(1, &[]);
}

#[test]
fn a_stream_arrives_whole_after_its_reader_has_paused_for_longer_than_a_ping_may_take() {
    let site = probe("args = ['feeds']", &ONE.replace("\"Back\"", "'Back', 'Feed', 'Reader'"));
    let _all = site.start(["all"]);
    let call =
        r#""$0" call topology.toml Feed.blocks '{"count":2000,"size":1000}' | (sleep 17; wc -l)"#;
    assert_eq!(Output::of(&mut shell(&site, call)).ok(), "2000\n");
}

#[test]
fn a_node_with_a_warning_starts_though_its_stderr_is_full() {
    let site = probe("[gke]", ONE);
    let (_reader, mut writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, true).unwrap();
    while std::io::Write::write(&mut writer, b"x").is_ok() {}
    let node =
        Process::with_stdin(&mut shell(&site, &format!("exec \"$0\" {EXEC} 2>&0")), writer.into());
    site.settle();
    node.stop().ok();
}
