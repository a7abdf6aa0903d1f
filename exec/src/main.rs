//! The `weaver` command: a module for each command, and what several of them share.

#[macro_use]
mod output;

mod app;
mod cli;
mod commands;
mod derive;
mod error;
mod file;
mod kube;
mod pki;
mod release;
mod remote;
mod rollout;
mod runs;
mod runtime;
mod shell;
mod ssh;
mod supervisor;
mod traffic;
mod units;

use std::process::ExitCode;

use clap::Parser;
use weaver_topology::{EXIT_CONFIG, Report};

use error::Exit;

fn main() -> ExitCode {
    let Err(error) = cli::Cli::parse().run() else { return ExitCode::SUCCESS };
    if let Some(report) = error.downcast_ref::<Report>() {
        report.print();
        return ExitCode::from(EXIT_CONFIG);
    }
    if let Some(Exit(code)) = error.downcast_ref() {
        return ExitCode::from(*code);
    }
    note!("error: {error:#}");
    ExitCode::FAILURE
}
