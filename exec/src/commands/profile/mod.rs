//! `weaver profile`.

mod pprof;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use weavelet_wire::operator::control::{GetProfile, Stack};
use weaver_topology::{count, parse_duration};

use crate::base::file::{Mode, write_file};
use crate::fleet::{Fleet, ask_all};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to profile; the app needs weavelet's feature `profile` or `heap-profile`
    #[arg(long = "type", value_enum, default_value = "cpu")]
    kind: Kind,
    /// How long to sample the CPU, up to 10m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// The file to write: a flame graph if it ends in .svg, and otherwise pprof
    #[arg(long, short, value_name = "FILE", default_value = "profile.pb.gz")]
    out: PathBuf,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Kind {
    Cpu,
    Heap,
}

pub(crate) async fn run(fleet: Fleet, Options { kind, duration, out }: Options) -> Result<()> {
    let duration =
        if kind == Kind::Cpu { duration.min(Duration::from_secs(600)) } else { Duration::ZERO };
    let replicas = fleet.replicas().await;
    let request =
        GetProfile { cpu_millis: (kind == Kind::Cpu).then_some(duration.as_millis() as u64) };
    let bar = ProgressBar::new(duration.as_millis() as u64)
        .with_style(ProgressStyle::with_template("profiling {wide_bar} {elapsed}")?);
    let tick = async {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            bar.set_position(bar.elapsed().min(duration).as_millis() as u64);
        }
    };
    let answers = tokio::select! {
        // Looking up symbols in a large binary takes a while.
        answers = ask_all(&replicas, &request, duration + Duration::from_secs(60)) => answers,
        never = tick => never,
    };
    bar.finish_and_clear();

    let answers = answers?;
    let mut stacks = Vec::new();
    let nodes = count(answers.len(), "node");
    for (replica, own) in answers {
        let root = format!("node {}", replica.node);
        stacks.extend(own.into_iter().map(|Stack { frames, weight }| Stack {
            frames: [vec![root.clone()], frames].concat(),
            weight,
        }));
    }
    ensure!(!stacks.is_empty(), "the profile is empty; take it while the nodes are at work");
    let unit = if kind == Kind::Cpu { ("cpu", "nanoseconds") } else { ("inuse_space", "bytes") };
    let is_svg = out.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
    write_file(
        &out,
        if is_svg { flame_graph(&stacks, unit)? } else { pprof::encode(&stacks, unit, duration)? },
        Mode::Public,
    )?;
    say!("wrote {}, from {nodes}", out.display());
    Ok(())
}

fn flame_graph(stacks: &[Stack], (what, unit): (&str, &str)) -> Result<Vec<u8>> {
    let frames = |stack: &Stack| {
        stack
            .frames
            .iter()
            .map(|frame| frame.replace([';', '\n'], ","))
            .collect::<Vec<_>>()
            .join(";")
    };
    let lines: Vec<String> =
        stacks.iter().map(|stack| format!("{} {}", frames(stack), stack.weight)).collect();
    let mut options = inferno::flamegraph::Options::default();
    let mut svg = Vec::new();
    (options.title, options.count_name) = (what.to_owned(), unit.to_owned());
    inferno::flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(svg)
}
