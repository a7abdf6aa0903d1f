//! The `weaver` command.

// The layers, from the bottom up. Each uses only those before it, and none that stands beside it.
#[macro_use]
mod base;

mod app;

mod kubectl;
mod ssh;

mod fleet;

mod gate;

mod hosts;
mod kube;
mod local;

mod commands;

mod cli;

use std::process::ExitCode;

use weaver_topology::{EXIT_CONFIG, Report};

use base::error::Exit;

fn main() -> ExitCode {
    let Err(error) = cli::Cli::from_arguments().run() else { return ExitCode::SUCCESS };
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
