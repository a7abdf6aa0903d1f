//! What a deploy brings: the release's files, and certificates from the right authority.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::launch::Overrides;
use weaver_topology::{
    Config, NodeName, Report, SecretCommand, Slot, TlsChoice, TlsDir, Topology, short_name,
};

use super::Job;
use super::authority::{self, hash_of};
use crate::app::pki;
use crate::app::release::share::Literals;
use crate::app::release::{self, Checked, File, Release};
use crate::app::{self, Check};
use crate::base::error::checked;
use crate::hosts::state::Placement;
use crate::hosts::units;

#[derive(Serialize, Deserialize)]
pub(super) struct Source {
    pub(super) files: Vec<File>,
    /// The credentials that each node reads. Empty if only the hosts can run the app to ask it.
    pub(super) secrets: BTreeMap<NodeName, Vec<String>>,
    pub(super) literals: Literals,
    /// By their credentials, the commands that only a host can tell from plain settings.
    unconfirmed: BTreeMap<String, SecretCommand>,
    /// With no hosts. It has no hashes until the certificates have been made.
    target: Placement,
}

impl Source {
    pub(super) fn read(job: &Job, topology: &Path) -> Result<(Self, Config, Topology)> {
        let check = Check {
            overrides: Overrides { slot: Some(Slot::A), ..Overrides::default() },
            ..Check::default()
        };
        let Checked { config, topology, secrets, literals, .. } =
            release::check_for_hosts(&job.config, topology, &check)?;
        checked(|report| {
            check_sockets(&topology, report);
            let reads = |node: &NodeName, name: &str| {
                secrets.get(node).is_some_and(|names| names.iter().any(|other| other == name))
            };
            crate::hosts::units::too_large(&config, &topology, reads)
                .into_iter()
                .for_each(|problem| report.add(problem));
            app::unset_reference(&config, &topology, app::Shell::LeftBehind)
                .into_iter()
                .for_each(|problem| report.add(problem));
            // The hosts may have been told to set it, with `systemctl edit`.
            app::unset_secret(&config, &topology, |_, _| true)
                .into_iter()
                .for_each(|problem| report.add(problem.warning()));
            Some(())
        })?;
        let components = topology.nodes.iter().map(|node| {
            (
                node.name.value.clone(),
                node.components.iter().map(|name| short_name(name).to_owned()).collect(),
            )
        });
        let target = Placement {
            release: String::new(),
            topology_id: topology.id.clone(),
            authority: String::new(),
            watch_millis: config.rollout.as_millis() as u64,
            hosts: BTreeMap::new(),
            logins: BTreeMap::new(),
            components: components.collect(),
            rollout: topology.rollout.clone(),
            is_plain_text: topology.tls_choice == TlsChoice::Off,
        };
        let files = Release::files(&config, &topology, &job.cli)?;
        let commands =
            config.private_files().filter_map(|file| Some((file.credential, file.command?)));
        let unconfirmed =
            commands.filter(|(_, command)| command.known_output().is_none()).collect();
        let mut source = Self { files, secrets, literals, unconfirmed, target };
        // An authority is made only once the hosts are known to have none.
        if authority::is_settled(&topology) {
            source.seal(job, &topology)?;
        }
        Ok((source, config, topology))
    }

    /// The release with no hosts, once its hash is known.
    pub(super) fn target(&self) -> Option<&Placement> {
        Some(&self.target).filter(|target| !target.release.is_empty())
    }

    /// Makes the certificates that are missing, and so gives the release its hash.
    pub(super) fn seal(&mut self, job: &Job, topology: &Topology) -> Result<&Placement> {
        if self.target().is_none() {
            let dir = &topology.tls_dir;
            if !job.dry_run {
                pki::ensure(topology, &pki::Policy::default())?
                    .iter()
                    .for_each(|change| note!("{change}"));
            }
            self.target.authority = hash_of(&dir.authority().cert).unwrap_or_default();
            self.target.release = self.hash(dir)?;
        }
        Ok(&self.target)
    }

    /// Runs the commands of those secrets that a host has asked for. Their outputs make this another release.
    pub(super) fn confirm<'a>(&mut self, secrets: impl Iterator<Item = &'a String>) -> Result<()> {
        for credential in secrets {
            if let Some(command) = self.unconfirmed.remove(credential) {
                let output = command.output().with_context(|| format!("cannot read {command}"))?;
                self.files.push(File::of_output(credential, output));
                // The hash must not depend on which host has asked first.
                self.files.sort_by_key(|file| file.is_output().then(|| file.path.clone()));
                self.unseal();
            }
        }
        Ok(())
    }

    /// For when the certificates turn out to be in another directory.
    pub(super) fn unseal(&mut self) {
        self.target.release.clear();
    }

    /// A node reads its certificate when it starts. So a new one makes a new release, as does a new
    /// authority. The nodes' keys keep the hash from telling anything about a weak secret.
    fn hash(&self, dir: &TlsDir) -> Result<String> {
        let nodes = self.target.components.keys().map(|node| dir.node(node));
        let files = nodes.flat_map(|files| [files.cert, files.key]).chain([dir.authority().cert]);
        let salt: Vec<u8> = files
            .flat_map(|path| weaver_topology::read_regular(&path).unwrap_or_default())
            .collect();
        Ok(Release::of(self.files.clone(), &salt)?.hash)
    }

    pub(super) fn require_unchanged(&self, dir: &TlsDir) -> Result<()> {
        ensure!(
            self.hash(dir)? == self.target.release,
            "the release's files have changed during the run; run it again"
        );
        Ok(())
    }
}

/// Two releases share a listener through its socket unit, which takes no host name.
fn check_sockets(topology: &Topology, report: &mut Report) {
    for (name, address, stream) in topology.nodes.iter().flat_map(units::sockets) {
        if stream.is_none() && address.port != 0 {
            let help = format!("write an IP address, or \":{}\" for all interfaces", address.port);
            report.add(
                address.place.error(format!("systemd cannot bind `{name}` by a host's name"), help),
            );
        }
    }
}
