//! `weaver completions` and `weaver man`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use crate::cli::Cli;
use crate::output;

pub(crate) fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "weaver", &mut script);
    output::write(&String::from_utf8(script)?);
    Ok(())
}

pub(crate) fn man(out: Option<PathBuf>) -> Result<()> {
    if let Some(dir) = out {
        let written = std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir));
        return written.with_context(|| format!("cannot write to {}", dir.display()));
    }
    let mut page = Vec::new();
    clap_mangen::Man::new(Cli::command()).render(&mut page)?;
    output::write(&String::from_utf8(page)?);
    Ok(())
}
