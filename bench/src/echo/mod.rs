//! Echo between two processes.

mod drive;
mod over_tarpc;
mod over_tcp;
mod over_tonic;
mod over_volo;
mod over_weaver;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use harness::Site;
use serde::{Deserialize, Serialize};

use crate::results::Results;
use crate::role::Role;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Peer {
    Weaver,
    Tonic,
    Tarpc,
    Volo,
    Tcp,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Payload {
    Bytes(usize),
    Vec(usize),
    Products(usize),
    /// An endless stream of items of this size.
    Stream(usize),
    /// 10 GiB in items of 64 KiB, for the memory that they take.
    Export,
}

/// What a client does.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Job {
    /// None at all: compare a local call with a bare one.
    callers: usize,
    payload: Payload,
    window: Duration,
    /// Also measure with calls that come at a fixed rate, whether or not the last have ended.
    has_open_loop: bool,
    /// That rate, in calls a second. Without it, the rate is half of what this peer has reached.
    offered: Option<f64>,
    server_pid: u32,
}

const SMALL: Payload = Payload::Bytes(64);
const LARGE: Payload = Payload::Bytes(64 << 10);

const CASES: &[(&str, Peer, usize, Payload)] = &[
    ("small/tonic-tls", Peer::Tonic, 64, SMALL),
    ("small/weaver-tcp-tls", Peer::Weaver, 64, SMALL),
    ("small/weaver", Peer::Weaver, 64, SMALL),
    ("small/tonic", Peer::Tonic, 64, SMALL),
    ("small/tarpc", Peer::Tarpc, 64, SMALL),
    ("small/volo", Peer::Volo, 64, SMALL),
    ("small/weaver-tcp", Peer::Weaver, 64, SMALL),
    ("crowd/weaver", Peer::Weaver, 640, SMALL),
    ("lone/tcp", Peer::Tcp, 1, SMALL),
    ("lone/weaver", Peer::Weaver, 1, SMALL),
    ("lone/weaver-tcp", Peer::Weaver, 1, SMALL),
    ("lone/volo", Peer::Volo, 1, SMALL),
    ("lone/tonic", Peer::Tonic, 1, SMALL),
    ("lone/tarpc", Peer::Tarpc, 1, SMALL),
    ("large/volo", Peer::Volo, 8, LARGE),
    ("large/weaver", Peer::Weaver, 8, LARGE),
    ("large/tarpc", Peer::Tarpc, 8, LARGE),
    ("large/tonic", Peer::Tonic, 8, LARGE),
    ("large/weaver-vec", Peer::Weaver, 8, Payload::Vec(64 << 10)),
    ("large/tonic-tls", Peer::Tonic, 8, LARGE),
    ("large/weaver-tcp", Peer::Weaver, 8, LARGE),
    ("large/weaver-tcp-tls", Peer::Weaver, 8, LARGE),
    ("structs/weaver", Peer::Weaver, 64, Payload::Products(20)),
    ("structs/tonic", Peer::Tonic, 64, Payload::Products(20)),
    ("items/weaver", Peer::Weaver, 1, Payload::Stream(64)),
    ("items/tonic", Peer::Tonic, 1, Payload::Stream(64)),
    ("items/weaver-tcp", Peer::Weaver, 1, Payload::Stream(64)),
    ("stream/weaver", Peer::Weaver, 1, Payload::Stream(64 << 10)),
    ("stream/tonic", Peer::Tonic, 1, Payload::Stream(64 << 10)),
    ("stream/weaver-tcp", Peer::Weaver, 1, Payload::Stream(64 << 10)),
    ("export/weaver", Peer::Weaver, 1, Payload::Export),
    ("local", Peer::Weaver, 0, SMALL),
];

const TOPOLOGY: &str = "
    nodes.server = { address = '127.0.0.1:<server>', components = ['Echo'] }
    nodes.client = { address = '127.0.0.1:<client>', components = ['Main'] }";

pub(crate) fn case_names() -> PossibleValuesParser {
    PossibleValuesParser::new(CASES.iter().map(|case| case.0))
}

/// Runs the cases that are `named`, or else all.
pub(crate) fn round(window: Duration, named: &[String], results: &mut Results) -> Result<()> {
    let is_wanted = |case: &str| named.is_empty() || named.iter().any(|name| name == case);
    // All peers are offered half the rate that the first has reached, which is the slowest.
    let mut common_rate = None;
    for &(case, peer, callers, payload) in CASES.iter().filter(|case| is_wanted(case.0)) {
        let site = Site::empty();
        site.config("weaver.toml", &std::env::current_exe()?, "");
        let topology =
            if callers == 0 { &TOPOLOGY.replace("'Main'", "'Main', 'Echo'") } else { TOPOLOGY };
        // The kernel reaches this address from another, so it passes for that of another host.
        let host = if case.contains("-tcp") { "127.0.0.2:<server>" } else { "127.0.0.1:<server>" };
        let topology = topology.replace("127.0.0.1:<server>", host);
        site.write("topology.toml", &topology);
        if case.ends_with("-tls") {
            site.write("topology.toml", &format!("{topology}\ntls.dir = 'pki'"));
            site.weaver("certs topology.toml").ok();
        }
        let spawn = |node, job| {
            EchoRole { peer, port: site.port("server"), job }
                .spawn(&site, (peer == Peer::Weaver).then_some(node))
        };
        let server = spawn("server", None)?;
        let job = Job {
            callers,
            payload,
            window,
            has_open_loop: case.starts_with("small/"),
            offered: common_rate,
            server_pid: server.wait_for(" ready ").pid(),
        };
        let figures: Vec<(String, f64)> =
            serde_json::from_str(&spawn("client", Some(job))?.wait().ok())?;
        common_rate = common_rate
            .or(figures.iter().find(|figure| figure.0 == "offered").map(|figure| figure.1));
        if callers == 0 {
            figures.into_iter().for_each(|(case, nanos)| results.add(&case, [("ns", nanos)]));
        } else {
            results.add(case, figures);
        }
    }
    Ok(())
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EchoRole {
    peer: Peer,
    port: u16,
    /// With no job, it is the server.
    job: Option<Job>,
}

impl Role for EchoRole {
    const VARIABLE: &str = "BENCH_ECHO_ROLE";
}

pub(crate) async fn play(EchoRole { peer, port, job }: EchoRole) -> Result<ExitCode> {
    match (peer, job) {
        (Peer::Weaver, job) => return Ok(over_weaver::app(job).run().await),
        (Peer::Tonic, None) => over_tonic::serve(port).await,
        (Peer::Tonic, Some(job)) => over_tonic::call(port, job).await,
        (Peer::Tarpc, None) => over_tarpc::serve(port).await,
        (Peer::Tarpc, Some(job)) => over_tarpc::call(port, job).await,
        (Peer::Volo, None) => over_volo::serve(port).await,
        (Peer::Volo, Some(job)) => over_volo::call(port, job).await,
        (Peer::Tcp, None) => over_tcp::serve(port).await,
        (Peer::Tcp, Some(job)) => over_tcp::call(port, job).await,
    }
    .map(|()| ExitCode::SUCCESS)
}
