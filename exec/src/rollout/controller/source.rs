//! What a deploy brings: the release's files, and certificates from the right authority.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use weaver_topology::launch::Overrides;
use weaver_topology::{Config, NodeName, Report, Slot, TlsDir, Topology, short_name};

use super::{Goal, Job};
use crate::app::{self, Check};
use crate::error::{checked, mistake};
use crate::release::{self, Checked, File, Release};
use crate::rollout::state::{History, Placement};
use crate::{pki, units};

#[derive(Serialize, Deserialize)]
pub(super) struct Source {
    pub(super) files: Vec<File>,
    /// The credentials that each node reads. Empty if only the hosts can run the app to ask it.
    pub(super) secrets: BTreeMap<NodeName, Vec<String>>,
    /// With no hosts. It has no hashes until the certificates have been made.
    target: Placement,
    topology: PathBuf,
}

impl Source {
    pub(super) fn read(job: &Job, topology: &Path) -> Result<(Self, Config, Topology)> {
        let check = Check {
            overrides: Overrides { slot: Some(Slot::A), ..Overrides::default() },
            ..Check::default()
        };
        let Checked { config, topology, secrets, has_literal_secrets, .. } =
            release::check_for_hosts(&job.config, topology, &check)?;
        checked(|report| {
            check_sockets(&topology, report);
            // The hosts may have been told to set it, with `systemctl edit`.
            app::unset_secret(&config, &topology, |_, _| true)
                .into_iter()
                .for_each(|problem| report.add(problem.warning()));
            Some(())
        })?;
        if has_literal_secrets {
            note!(
                "warning: every host gets the secrets that are written in {}{}; `{{ file = \"...\" }}` sends one only where it is read",
                config.path().display(),
                if topology.settings.is_empty() { "" } else { " or in the topology's `settings`" }
            );
        }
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
        };
        let files = Release::files(&config, &topology, &job.cli)?;
        let mut source = Self { files, secrets, target, topology: topology.path().to_owned() };
        // An authority is made only once the hosts are known to have none.
        if pki::dir_of(&topology).authority().cert.exists() {
            source.seal(job)?;
        }
        Ok((source, config, topology))
    }

    /// The release with no hosts, once its hash is known.
    pub(super) fn target(&self) -> Option<&Placement> {
        Some(&self.target).filter(|target| !target.release.is_empty())
    }

    /// Makes the certificates that are missing, and so gives the release its hash.
    pub(super) fn seal(&mut self, job: &Job) -> Result<&Placement> {
        if self.target().is_none() {
            let topology = app::topology(&self.topology)?;
            let dir = pki::dir_of(&topology);
            if !job.dry_run {
                pki::ensure(&topology, &dir, &pki::Policy::default())?
                    .iter()
                    .for_each(|change| note!("{change}"));
            }
            self.target.authority = hash_of(&dir.authority().cert).unwrap_or_default();
            self.target.release = self.hash(&dir)?;
        }
        Ok(&self.target)
    }

    /// A node reads its certificate when it starts. So a new one makes a new release, as does a new
    /// authority, whose key also keeps the hash from telling anything about a weak secret.
    fn hash(&self, dir: &TlsDir) -> Result<String> {
        let nodes = self.target.components.keys().map(|node| dir.node(node).cert);
        let files = nodes.chain([dir.authority().cert, dir.authority().key]);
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

pub(super) fn hash_of(path: &Path) -> Option<String> {
    weaver_topology::read_regular(path).ok().map(|bytes| release::hash(&bytes))
}

/// Refuses to give the hosts another authority by accident.
pub(super) fn check_authority(job: &Job, dir: &TlsDir, history: Option<&History>) -> Result<()> {
    let Some(theirs) = history.map(|history| &history.current.target.authority) else {
        return Ok(());
    };
    let own = dir.authority().cert;
    let is_known = pki::replaced_authorities(dir)
        .chain([dir.authority()])
        .any(|files| hash_of(&files.cert).as_ref() == Some(theirs));
    if job.goal == (Goal::Deploy { new_authority: true }) || is_known && own.exists() {
        return Ok(());
    }
    let cause = if own.exists() {
        format!("the hosts' certificates are from another authority than {}", own.display())
    } else {
        format!("the hosts' certificates are from an authority that is not in {}", dir.0.display())
    };
    let flag = if job.inventory.is_some() {
        "set weaver_new_authority=true"
    } else {
        "pass --new-authority"
    };
    Err(mistake(
        cause,
        format!(
            "copy that directory from where the app was last deployed; or, to replace the authority, {flag}"
        ),
    ))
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
