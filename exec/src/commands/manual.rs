//! `weaver completions` and `weaver man`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;

use crate::base::output;

pub(crate) fn completions(mut weaver: Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut weaver, "weaver", &mut script);
    output::write(&String::from_utf8(script)?);
    Ok(())
}

pub(crate) fn man(weaver: Command, out: Option<PathBuf>) -> Result<()> {
    if let Some(dir) = out {
        let written =
            std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(weaver, &dir));
        return written.with_context(|| format!("cannot write to {}", dir.display()));
    }
    let mut page = Vec::new();
    clap_mangen::Man::new(weaver).render(&mut page)?;
    output::write(&String::from_utf8(page)?);
    Ok(())
}
