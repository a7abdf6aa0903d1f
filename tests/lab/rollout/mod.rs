//! Rollouts of the probe, by `weaver deploy` and by the role.

mod acme;
mod ansible;
mod day_two;
mod deployments;
mod failover;
mod gate;
mod hosts;
mod https;
mod losses;
mod mishaps;
mod notes;
mod operators;
mod proxies;
mod settings;
mod singletons;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use harness::http::{self, Response};
use harness::{Load, Output, Process, Site};

use crate::{SPREAD, on, site};

/// For a whole run.
const LONG: Duration = Duration::from_secs(400);

fn probe() -> Site {
    let site = site(&["weaver", "probe", "probe-v2"]);
    site.write("key", "hunter2");
    site.write(
        "topology.toml",
        &SPREAD.replace(":8000", ":80").replace("[\"Middle\"]", "[\"Middle\", \"Timer\"]"),
    );
    release(&site, "./probe", "");
    site
}

/// The same, with its first release live.
fn deployed() -> Site {
    let site = probe();
    weaver(&site, "deploy").ok();
    site
}

/// Makes the next release. `settings` go on with the table of `Back`.
fn release(site: &Site, binary: &str, settings: &str) {
    let rest = format!(
        "name = 'probe'\nrollout = '2s'\nargs = ['timer']\n[Back]\napi_key = {{ file = 'key' }}\n{settings}"
    );
    site.config("weaver.toml", binary.as_ref(), &rest);
}

fn edit(site: &Site, name: &str, from: &str, to: &str) {
    assert!(site.read(name).contains(from), "{name} has no {from:?}");
    site.write(name, &site.read(name).replace(from, to));
}

/// Has the next release watched for this long.
fn watch_for(site: &Site, time: &str) {
    site.write("weaver.toml", &site.read("weaver.toml").replace("'2s'", &format!("'{time}'")));
}

/// Starts a command on the two files. Its other arguments follow its name.
fn start(site: &Site, args: &str) -> Process {
    start_on(site, "topology.toml", args)
}

fn start_on(site: &Site, topology: &str, args: &str) -> Process {
    let mut words = args.split_whitespace();
    let mut command = site.program(site.path("weaver"));
    command.args(words.next()).args(["weaver.toml", topology]).args(words);
    Process::spawn(command.env("USER", "tester"))
}

fn weaver(site: &Site, args: &str) -> Output {
    weaver_on(site, "topology.toml", args)
}

fn weaver_on(site: &Site, topology: &str, args: &str) -> Output {
    let began = Instant::now();
    let output = start_on(site, topology, args).wait_up_to(LONG);
    println!("weaver {args}: {:.1?}", began.elapsed());
    output
}

fn playbook(name: &str) -> PathBuf {
    harness::root().join(format!("ansible/{name}.yml"))
}

fn spawn_playbook(site: &Site, ansible: &Path, playbook: &Path, args: &str) -> Process {
    let mut command = site.program(ansible);
    command.arg(playbook).env("PWD", site.path(""));
    command
        .args(["-e", "weaver_config=weaver.toml weaver_topology=topology.toml weaver_cli=weaver"]);
    Process::spawn(command.args(args.split_whitespace()))
}

fn start_play(site: &Site, name: &str, args: &str) -> Process {
    spawn_playbook(site, "ansible-playbook".as_ref(), &playbook(name), args)
}

fn play(site: &Site, name: &str, args: &str) -> Output {
    let began = Instant::now();
    let output = start_play(site, name, args).wait_up_to(LONG);
    println!("{name}.yml {args}: {:.1?}", began.elapsed());
    output
}

/// The build that answers users.
#[track_caller]
fn version() -> String {
    http::get("h1:80", "/relay").unwrap().json()[2]["version"].as_str().unwrap().to_owned()
}

#[track_caller]
fn live_release(site: &Site) -> String {
    let listing = weaver(site, "releases").stdout;
    listing.lines().find_map(|line| line.strip_suffix("current")).expect(&listing).trim().to_owned()
}

fn running(host: &str) -> String {
    let units =
        on(host, "systemctl list-units --plain --no-legend --state=running 'weaver-*.service'");
    units.lines().filter_map(|line| line.split('.').nth(1)).collect::<Vec<_>>().join(" ")
}

/// The responses of a load in which every request has had one.
#[track_caller]
fn responses(load: Load) -> Vec<Response> {
    load.outcomes().into_iter().map(|(_, outcome)| outcome.unwrap()).collect()
}

/// Asserts that no request has failed or hung.
#[track_caller]
fn assert_smooth(load: Load) {
    let slowest = load.finish().iter().map(|response| response.times[1] - response.times[0]).max();
    assert!(slowest.unwrap() < Duration::from_secs(5), "a request took {slowest:?}");
}
