//! Measures Weaver beside tonic, tarpc and volo. `docs/reference/performance.md` gives the method.
//!
//! This one binary also plays every peer, so that all have the same compiler, runtime and allocator.

mod echo;
mod faults;
mod footprint;
mod grpc;
mod https;
mod links;
mod results;
mod role;
mod rollouts;
mod shop;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use results::Results;
use role::Role;

#[derive(Parser)]
struct Options {
    /// Print the raw figures and the ratios as JSON
    #[arg(long)]
    json: bool,
    /// One short round, which checks the answers; its times mean nothing
    #[arg(long)]
    quick: bool,
    /// How many times to measure each thing
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only these parts
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// Of the part `calls`, run only these cases, such as small/weaver
    #[arg(long, value_delimiter = ',', value_parser = echo::case_names())]
    cases: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Calls,
    Shop,
    Advice,
    /// It needs `caddy`
    Https,
    Footprint,
    Build,
    /// Only if it is named, since it builds the tests' probe and takes over a minute a round
    Faults,
    /// Only if it is named, for the same reasons
    Links,
    /// Only if it is named, since it needs the lab
    Rollouts,
}

fn main() -> Result<ExitCode> {
    // tonic gets the ciphers that Weaver prefers. Nothing has installed others yet.
    let _ = (*weavelet_wire::transport::crypto::provider()).clone().install_default();
    if let Some(role) = echo::EchoRole::of_this_process()? {
        return tokio::runtime::Runtime::new()?.block_on(echo::play(role));
    }
    if let Some(role) = shop::ShopRole::of_this_process()? {
        return tokio::runtime::Runtime::new()?.block_on(shop::play(role));
    }
    if let Some(role) = https::HttpsRole::of_this_process()? {
        return tokio::runtime::Runtime::new()?.block_on(https::play(role));
    }
    if let Some(role) = links::tcp::TcpRole::of_this_process()? {
        return links::tcp::play(role).map(|()| ExitCode::SUCCESS);
    }
    let Options { json, quick, rounds, only, cases } = Options::parse();
    let (rounds, window) =
        if quick { (1, Duration::from_millis(100)) } else { (rounds, Duration::from_secs(1)) };
    let runs = |part: Part| only.is_empty() || only.contains(&part);
    let [has_faults, has_links] = [Part::Faults, Part::Links].map(|part| only.contains(&part));
    let probe: &[&str] = if has_faults || has_links { &["-p", "probe"] } else { &[] };
    harness::build(&[&["-p", "weaver-exec", "-p", "collatz"], probe].concat());

    let mut results = Results::default();
    let mut deployed = only.contains(&Part::Rollouts).then(rollouts::Shop::deploy);
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        if runs(Part::Calls) {
            echo::round(window, &cases, &mut results)?;
        }
        if runs(Part::Shop) {
            shop::round(window, &mut results)?;
        }
        if runs(Part::Advice) {
            shop::advice::round(window, &mut results)?;
        }
        if runs(Part::Https) {
            https::round(window, &mut results)?;
        }
        if runs(Part::Footprint) {
            footprint::round(window, &mut results);
        }
        if has_faults {
            faults::round(&mut results);
        }
        if has_links {
            links::round(&mut results)?;
        }
        if let Some(shop) = &mut deployed {
            shop.round(&mut results);
        }
    }
    if runs(Part::Build) && !quick {
        eprintln!("a cold build of hello");
        footprint::cold_build(&mut results);
    }
    println!("{}", if json { format!("{:#}", results.json()) } else { results.table() });
    Ok(ExitCode::SUCCESS)
}
