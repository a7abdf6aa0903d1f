//! Puts a state from a backup in the place of this host's.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use weaver_topology::{HTTPS_DIR, is_weavers};

use super::super::{Host, home, systemd};
use crate::gate::Run;
use crate::hosts::state::Service;

/// Where systemd keeps the directories of users that it makes up. Only root may enter it.
const PRIVATE: &str = "/var/lib/private";
const MOST_LISTED: usize = 20;

impl Host {
    /// The directory that the state directory's usual path leads to. Its parent is made if it is missing.
    pub(super) fn real_state_dir(&self) -> Result<PathBuf> {
        let real = self.state_dir().canonicalize();
        let real = real.unwrap_or_else(|_| Path::new(PRIVATE).join(self.names.state_directory()));
        DirBuilder::new().recursive(true).mode(0o700).create(PRIVATE)?;
        std::fs::create_dir_all(real.parent().unwrap_or(&real))?;
        Ok(real)
    }

    /// A directory beside that, and so on its file system.
    fn beside_state(&self, name: &str) -> Result<PathBuf> {
        Ok(self.real_state_dir()?.with_file_name(format!(".{}.{name}", self.home.slug())))
    }

    pub(super) fn list_state(&self) -> Vec<String> {
        let entries = home::entries(&self.state_dir());
        let names =
            entries.iter().filter_map(|path| path.file_name()).filter(|name| !is_weavers(name));
        let mut names = Vec::from_iter(names.map(|name| name.to_string_lossy().into_owned()));
        names.sort();
        if names.len() > MOST_LISTED {
            let more = names.split_off(MOST_LISTED).len();
            names.push(format!("and {more} more"));
        }
        names
    }

    fn staged(&self, run: &Run) -> Result<PathBuf> {
        Ok(self.beside_state("staged")?.join(&run.id))
    }

    pub(super) fn discard_staged(&self) -> Result<()> {
        home::remove(&self.beside_state("staged")?)
    }

    pub(super) fn stage_state(&self, run: &Run, mut input: impl Read) -> Result<()> {
        self.discard_staged()?;
        let dir = self.staged(run)?;
        DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
        let mut unpack = || {
            let mut archive = tar::Archive::new(&mut input);
            // The states of two hosts may come together here, and neither must replace the other's files.
            archive.set_overwrite(false);
            archive.unpack(&dir).map_err(|error| {
                let hint = if error.kind() == ErrorKind::AlreadyExists {
                    "; two hosts had a file of that name. If one was left behind by a move, choose with --only"
                } else {
                    ""
                };
                anyhow!("cannot unpack the state: {:#}{hint}", anyhow!(error))
            })?;
            std::io::copy(&mut input, &mut std::io::sink())
                .context("the state has not arrived whole")?;
            let synced = Command::new("sync").arg("-f").arg(&dir).status();
            ensure!(synced.context("cannot run sync")?.success(), "cannot write the state to disk");
            Ok(())
        };
        unpack().inspect_err(|_| drop(self.discard_staged()))
    }

    /// The new files are root's. systemd gives a whole state directory to the app's user when a node starts,
    /// if the directory itself is another's.
    ///
    /// Gives the place of the old state, if there was any. It may be the only copy, so no later run removes it.
    pub(super) fn swap_state(&self, run: &Run, components: &[String]) -> Result<Option<PathBuf>> {
        let new = self.staged(run)?;
        ensure!(new.is_dir(), "another restore has removed the state that this one had brought");
        ensure!(
            systemd::rendered(&self.names)?.is_empty(),
            "rendered units use the state here; deploy with --adopt first"
        );
        let state = self.real_state_dir()?;
        let replaced = self.beside_state(&format!("replaced-{}", run.id))?;
        let current = self.home.history()?.map(|history| history.current);
        let services = systemd::services(&self.names)?;
        let (held, running): (Vec<Service>, Vec<Service>) =
            services.iter().cloned().partition(|service| {
                systemd::is_held(&self.names.service(&service.node, Some(service.slot)))
            });
        // A node with a component that is moving away would take writes that the move then loses.
        let stays = |service: &Service| {
            let hosted =
                current.iter().filter_map(|current| current.target.components.get(&service.node));
            hosted.flatten().all(|name| components.contains(name))
        };
        let resumed = Vec::from_iter(running.iter().cloned().chain(held.into_iter().filter(stays)));
        let start = |services: &[Service]| {
            let Some(current) = &current else { return Ok(()) };
            let committed =
                Vec::from_iter(services.iter().filter(|service| current.matches(service)).cloned());
            self.restart(current, &committed)
        };
        let units = self.units(&services);
        self.finish_rounds(&services)?;
        systemd::systemctl(&["stop"], &units)?;

        let had_state = state.exists();
        let is_worth_keeping = !self.list_state().is_empty();
        let swapped = (|| {
            if had_state {
                std::fs::rename(&state, &replaced)
                    .context("cannot move the state directory aside")?;
            }
            std::fs::rename(&new, &state)?;
            // The listeners' certificates are no part of a backup.
            move_certificates(&replaced, &state)?;
            self.link_state(&state)?;
            start(&resumed)
        })();
        if swapped.is_err() && had_state {
            systemd::systemctl(&["stop"], &units)?;
            if replaced.exists() {
                move_certificates(&state, &replaced)?;
                home::remove(&state)?;
                std::fs::rename(&replaced, &state)?;
            }
            start(&running)?;
        }
        self.discard_staged()?;
        swapped.context("the old state is back in its place")?;
        if !is_worth_keeping {
            home::remove(&replaced)?;
        }
        Ok(is_worth_keeping.then_some(replaced))
    }

    /// Makes the link that systemd would, on a host where no node has run yet.
    fn link_state(&self, real: &Path) -> Result<()> {
        let link = self.state_dir();
        if link.symlink_metadata().is_err() && real.starts_with(PRIVATE) {
            std::fs::create_dir_all(link.parent().unwrap_or(&link))?;
            std::os::unix::fs::symlink(
                Path::new("../private").join(self.names.state_directory()),
                link,
            )?;
        }
        Ok(())
    }
}

fn move_certificates(from: &Path, to: &Path) -> std::io::Result<()> {
    let [from, to] = [from, to].map(|state| state.join(HTTPS_DIR));
    if from.exists() && !to.exists() { std::fs::rename(from, to) } else { Ok(()) }
}
