//! Calls through a relay that is thin or far, with the tests' probe as the app.

pub(crate) mod tcp;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use harness::{Line, Process, Relay, Site};
use serde_json::Value;

use crate::results::{Results, quantile};

const THIN: Line = Line { rate: Some(250_000), round_trip: Duration::ZERO, is_bloated: false };
const FAR: Line = Line { rate: None, round_trip: Duration::from_millis(80), is_bloated: false };
const FAR_BYTES: usize = 32_000_000;
/// Transfers on one connection. The first few are slower, since their memory is fresh from the kernel.
const FAR_TRANSFERS: usize = 15;

pub(crate) fn round(results: &mut Results) -> Result<()> {
    for (name, sizes) in [("request", "size=2000000&reply=1"), ("result", "size=1&reply=2000000")] {
        let (seconds, small) = Nodes::behind(THIN).beside_small_calls(&format!("/blob?{sizes}"))?;
        results.add(&format!("thin/{name}"), [("seconds", seconds), ("small_max_ms", small)]);
    }
    for (name, line) in [("far", FAR), ("far-gigabit", Line { rate: Some(125_000_000), ..FAR })] {
        let (nodes, path) = (Nodes::behind(line), format!("/blob?size={FAR_BYTES}&reply=1"));
        let (seconds, small): (Vec<f64>, Vec<f64>) =
            (0..FAR_TRANSFERS).map(|_| nodes.beside_small_calls(&path)).collect::<Result<_>>()?;
        drop(nodes);
        let [usual, first] = speeds(&seconds);
        results.add(
            &format!("{name}/weaver"),
            [usual, first, ("small_max_ms", quantile(&small, 1.0))],
        );
        results.add(&format!("{name}/tcp"), speeds(&tcp::transfers(line)?));
    }
    for (name, sizes) in [("request", "size=50000&reply=1"), ("result", "size=1&reply=50000")] {
        results.add(&format!("crowded/{name}"), crowded(sizes));
    }
    Ok(())
}

struct Nodes {
    _processes: [Process; 2],
    _relay: Relay,
    site: Site,
}

impl Nodes {
    fn behind(line: Line) -> Self {
        let site = Site::new("probe", "", "");
        let relay = Relay::start(line, &[site.address("back")]);
        let front = "address = 'localhost:<front>', components = ['Main', 'Middle'], listeners.web = 'localhost:<web>'";
        let back = format!(
            "address = 'localhost:<back>', components = ['Back'], dial_address = '{}'",
            relay.address()
        );
        site.write(
            "topology.toml",
            &format!("nodes.front = {{ {front} }}\nnodes.back = {{ {back} }}"),
        );
        let processes = site.start(["back", "front"]);
        site.get("/work");
        Self { _processes: processes, _relay: relay, site }
    }

    /// The answer, its time in seconds, and the longest time of a small call meanwhile in milliseconds.
    fn get(&self, path: &str) -> (Value, f64, f64) {
        let timed = |path| {
            let start = Instant::now();
            (self.site.get(path), start.elapsed().as_secs_f64())
        };
        std::thread::scope(|scope| {
            let (large, mut small) = (scope.spawn(|| timed(path)), Vec::new());
            while !large.is_finished() {
                let (response, seconds) = timed("/work");
                assert_eq!(response.status, 200, "{}", response.body);
                small.push(seconds * 1e3);
                std::thread::sleep(Duration::from_millis(20));
            }
            let (response, seconds) = large.join().expect("the front answers");
            (response.json(), seconds, quantile(&small, 1.0))
        })
    }

    fn beside_small_calls(&self, path: &str) -> Result<(f64, f64)> {
        let (answer, seconds, small) = self.get(path);
        ensure!(answer.is_array(), "{answer}");
        Ok((seconds, small))
    }
}

/// Of the median transfer, and of the first.
fn speeds(seconds: &[f64]) -> [(&'static str, f64); 2] {
    [("mb_per_second", quantile(seconds, 0.5)), ("first_mb_per_second", seconds[0])]
        .map(|(name, seconds)| (name, FAR_BYTES as f64 / 1e6 / seconds))
}

/// 2 MB/s has room for 40 of these calls a second, and is offered 120. The first 2 s do not count.
fn crowded(sizes: &str) -> [(&'static str, f64); 2] {
    let nodes = Nodes::behind(Line { rate: Some(2_000_000), ..THIN });
    let (calls, _, small) =
        nodes.get(&format!("/blob?{sizes}&timeout=1000&per_second=120&times=1440"));
    let calls = &calls.as_array().expect("there is an outcome for each call")[240..];
    let answered = calls.iter().filter(|call| call["outcome"].is_array()).count();
    [("answered_percent", 300.0 * answered as f64 / calls.len() as f64), ("small_max_ms", small)]
}
