//! What the controller prepares before any host is touched.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;
use weaver_topology::launch::Overrides;
use weaver_topology::{Config, Report, Slot, Topology};

use super::Placement;
use super::host::Home;
use super::inventory::{self, Inventory};
use crate::app::{self, Check};
use crate::error::checked;
use crate::release::{self, File, Release};
use crate::{pki, units};

#[derive(Serialize)]
pub(crate) struct Pack {
    app: String,
    /// The app's directory on the hosts.
    home: PathBuf,
    /// The directory of certificates on the controller.
    pki: PathBuf,
    /// The certificates that were made.
    changes: Vec<String>,
    target: Option<Placement>,
    /// Only the deepest, since each costs Ansible a call to each host.
    directories: BTreeSet<PathBuf>,
    files: Vec<File>,
}

impl Pack {
    /// For a rollback or a removal, which must work even if the files have since been broken.
    pub(crate) fn names_only(config: &Path, topology: Option<&Path>) -> Result<Self> {
        let mut report = Report::default();
        let config = Config::read(config, &mut report)
            .filter(|config| config.binary.is_some())
            .ok_or(report)?;
        Ok(Self::empty(&config, topology.map(app::topology).transpose()?.as_ref()))
    }

    fn empty(config: &Config, topology: Option<&Topology>) -> Self {
        let pki = topology.map(|topology| pki::dir_of(topology).0).unwrap_or_default();
        let (changes, directories, files) = Default::default();
        Self {
            app: config.name.clone(),
            home: Home::of(&config.name).dir,
            pki,
            changes,
            target: None,
            directories,
            files,
        }
    }

    pub(crate) fn release(
        config: &Path,
        topology: &Path,
        cli: &Path,
        inventory: &Inventory,
        dry_run: bool,
    ) -> Result<Self> {
        let check = Check {
            overrides: Overrides { slot: Some(Slot::A), ..Overrides::default() },
            ..Check::default()
        };
        let (config, topology, _) = release::check_for_hosts(config, topology, &check)?;
        let mut report = Report::default();
        check_sockets(&topology, &mut report);
        let hosts = crate::runtime::block_on(async {
            Ok(inventory::place(&topology, inventory, &mut report).await)
        })?;
        checked(|all| {
            all.absorb(report);
            Some(())
        })?;

        let tls = pki::dir_of(&topology);
        let changes = if dry_run {
            Vec::new()
        } else {
            pki::ensure(&topology, &tls, &pki::Policy::default())?
        };
        // A new authority thus makes a new release, whose nodes start with the new keys.
        let salt = std::fs::read(tls.authority().key)
            .or_else(|_| std::fs::read(tls.authority().cert))
            .unwrap_or_default();
        let Release { hash, files } = Release::of(Release::files(&config, &topology, cli)?, &salt)?;
        let target = Placement {
            release: hash,
            topology_id: topology.id.clone(),
            authority: release::hash(&std::fs::read(tls.authority().cert).unwrap_or_default()),
            watch_millis: config.rollout.as_millis() as u64,
            hosts,
        };
        let parents: BTreeSet<&Path> = files.iter().filter_map(|file| file.path.parent()).collect();
        let is_leaf =
            |dir: &&&Path| !parents.iter().any(|other| other != *dir && other.starts_with(dir));
        let directories = parents.iter().filter(is_leaf).map(|dir| dir.to_path_buf()).collect();
        Ok(Self {
            changes,
            target: Some(target),
            directories,
            files,
            ..Self::empty(&config, Some(&topology))
        })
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
