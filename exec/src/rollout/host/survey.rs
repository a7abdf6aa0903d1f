//! What is on this host, and what a release would still need here.

use std::path::Path;

use anyhow::{Result, ensure};
use weavelet_wire::rollout::LiveFile;

use super::install::indices;
use super::{Host, home, ports, systemd};
use crate::release;
use crate::rollout::order::{Facts, Wanted};

/// The first with every setting that the units use.
const LEAST_SYSTEMD: u32 = 249;

impl Host {
    pub(super) fn survey(&self, name: &str, wanted: Option<&Wanted>) -> Result<Facts> {
        let (history, services) = (self.home.history()?, systemd::services(&self.names)?);
        let is_current = |id| history.as_ref().is_some_and(|history| history.current.id == id);
        let state = home::entries(&Path::new("/var/lib").join(self.names.state_directory()));
        let is_own = |path: &Path| {
            let name = path.file_name().unwrap_or_default().as_encoded_bytes();
            name.starts_with(b".singleton-") || name.starts_with(b".task-")
        };
        let mut facts = Facts {
            name: self.home.name().unwrap_or_else(|| name.to_owned()),
            live: LiveFile::read(&self.home.live_file()).unwrap_or_default().ids,
            figures: self.figures(services.iter().filter(|service| is_current(service.id.clone()))),
            services: services.iter().cloned().zip(self.are_up(&services)?).collect(),
            history,
            releases: self.home.releases(),
            unfinished: self.home.is_unfinished(),
            has_state: !state.iter().all(|path| is_own(path)),
            runs: self.home.runs(),
            running_tasks: self.running_tasks()?,
            ..Facts::default()
        };
        wanted.map_or(Ok(()), |wanted| self.take_stock(wanted, &mut facts))?;
        Ok(facts)
    }

    /// Fails if the release cannot run here.
    fn take_stock(&self, wanted: &Wanted, facts: &mut Facts) -> Result<()> {
        let version = systemd::version()?;
        ensure!(
            version >= LEAST_SYSTEMD,
            "it has systemd {version}, and nodes need {LEAST_SYSTEMD} or later, as in Ubuntu 22.04, Debian 12 or RHEL 9"
        );
        let keys = self.home.keys(&wanted.authority);
        for files in
            wanted.nodes.iter().map(|node| keys.node(node)).filter(|files| files.key.exists())
        {
            let found = [files.ca, files.cert].into_iter().filter_map(|path| {
                Some((
                    path.file_name()?.to_str()?.to_owned(),
                    release::hash(&std::fs::read(&path).ok()?),
                ))
            });
            facts.certificates.extend(found);
        }
        if !facts.releases.contains(&wanted.release) {
            return Ok(());
        }
        let deployment = self.inspect(&wanted.release)?;
        ports::check(&self.home, &deployment.topology, &wanted.nodes)?;
        let (nodes, dir) = (
            indices(&deployment, &wanted.nodes)?,
            self.home.release(&wanted.release).join(release::CREDENTIALS),
        );
        let secrets = deployment.private_files().map(|file| file.credential);
        let is_lacking = |name: &String| {
            nodes.iter().any(|&node| deployment.host_needs(node, name)) && !dir.join(name).exists()
        };
        facts.lacking_secrets = secrets.filter(is_lacking).collect();
        facts.release_tasks = self.release_tasks(&wanted.release, &deployment);
        Ok(())
    }
}
