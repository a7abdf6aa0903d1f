//! Installs what a controller has brought in one archive. Nothing here touches what is running.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::{Host, Inbox, home};
use crate::app::release;
use crate::app::release::share;
use crate::gate::Run;
use crate::hosts::order::Wanted;

/// The directories of an archive. Each may be missing.
pub(crate) const ARCHIVE_RELEASE: &str = "release";
pub(crate) const ARCHIVE_SECRETS: &str = "secrets";
pub(crate) const ARCHIVE_KEYS: &str = "keys";

impl Host {
    pub(super) fn unpack(&self, inbox: &Inbox, run: &Run, wanted: &Wanted) -> Result<()> {
        let path = inbox.incoming().join(&run.id);
        let archive = File::open(&path).context("the archive has not arrived")?;
        home::remove(&path)?;
        let unpacked = tempfile::tempdir_in(inbox.incoming())?;
        let mut archive = tar::Archive::new(std::io::BufReader::new(archive));
        archive.set_preserve_mtime(false);
        archive.unpack(&unpacked).context("cannot unpack the release")?;

        let new = unpacked.path().join(ARCHIVE_RELEASE);
        let dir = self.home.release(&wanted.release);
        if new.exists() {
            // The release's `weaver` is this very program, which need not travel twice.
            let own = std::env::current_exe()?;
            let cli = new.join(release::CLI);
            std::fs::hard_link(&own, &cli).or_else(|_| std::fs::copy(&own, &cli).map(drop))?;
        }
        // A release counts as whole once it has its name, also after a power cut.
        let synced = Command::new("sync").arg("-f").arg(unpacked.path()).status();
        ensure!(synced.context("cannot run sync")?.success(), "cannot write the release to disk");
        if new.exists() && !dir.exists() {
            std::fs::create_dir_all(dir.parent().unwrap_or(&dir))?;
            std::fs::rename(&new, &dir)?;
        } else if new.exists() {
            // The host has been given other nodes of a release that it has.
            for path in share::paths(&new)? {
                std::fs::rename(new.join(&path), dir.join(&path))?;
            }
        }
        move_all(&unpacked.path().join(ARCHIVE_SECRETS), &dir.join(release::CREDENTIALS))?;
        let keys = wanted.authority.as_ref().map(|authority| self.home.keys(authority).0);
        keys.map_or(Ok(()), |keys| move_all(&unpacked.path().join(ARCHIVE_KEYS), &keys))
    }
}

fn move_all(from: &Path, to: &Path) -> Result<()> {
    for file in home::entries(from) {
        std::fs::create_dir_all(to)?;
        std::fs::rename(&file, to.join(file.file_name().unwrap_or_default()))
            .with_context(|| format!("cannot write to {}", to.display()))?;
    }
    Ok(())
}
