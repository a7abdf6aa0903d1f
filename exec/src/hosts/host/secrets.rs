//! The secrets that the releases on this host hold. Only their names ever leave it.

use std::collections::BTreeMap;

use anyhow::Result;
use weaver_topology::settings::KeyPath;
use weaver_topology::{Deployment, credential};

use super::{Host, home};
use crate::app::{self, release};

/// By what they are called in a message. A secret that only other hosts have been given has no value.
type Secrets = BTreeMap<String, Option<Vec<u8>>>;

impl Host {
    /// Removes each release that holds a secret. A rollback can still return to the others.
    pub(super) fn drop_secrets(&self) -> Result<()> {
        let is_free = |deployment: Deployment| {
            let Deployment { config, topology, manifest, .. } = &deployment;
            !manifest.has_literal_secrets
                && config.env.is_empty()
                && topology.secrets().next().is_none()
                && topology.nodes.iter().all(|node| node.env.is_empty())
                && !config.dir().join(release::CREDENTIALS).exists()
        };
        let holders = self
            .home
            .releases()
            .into_iter()
            .filter(|release| !self.inspect(release).is_ok_and(is_free));
        holders.map(|release| self.home.release(&release)).try_for_each(|dir| home::remove(&dir))
    }
}

/// The secrets of `earlier` whose values `later` no longer has, under that name or any other.
pub(super) fn replaced(earlier: &Deployment, later: &Deployment) -> Vec<String> {
    let literals = [earlier, later].map(|release| &release.manifest.literal_secrets[..]).concat();
    let kept = secrets(later, &literals);
    let is_replaced = |(name, value): &(String, Option<Vec<u8>>)| {
        value.is_some()
            && kept.get(name) != Some(&None)
            && kept.values().all(|other| other != value)
    };
    secrets(earlier, &literals).into_iter().filter(is_replaced).map(|(name, _)| name).collect()
}

fn secrets(deployment: &Deployment, literals: &[KeyPath]) -> Secrets {
    let Deployment { config, topology, .. } = deployment;
    let mut secrets = Secrets::new();
    let variable = |(name, value): (String, String)| (format!("${name}"), Some(value.into_bytes()));
    for file in deployment.private_files() {
        let contents =
            std::fs::read(config.dir().join(release::CREDENTIALS).join(&file.credential)).ok();
        if file.credential == credential::ENV_FILE {
            let variables = app::variables_in(&contents.unwrap_or_default());
            secrets.extend(variables.into_iter().map(variable));
        } else {
            let path = file.path.strip_prefix(config.dir()).unwrap_or(&file.path);
            let name = match &file.command {
                Some(command) => format!("in {command} ({})", file.credential),
                None => format!("in {}", path.display()),
            };
            secrets.insert(name, contents);
        }
    }
    let names = config.secret_variables();
    let written = config.env.iter().chain(topology.nodes.iter().flat_map(|node| &node.env));
    secrets.extend(written.filter(|(name, _)| names.contains(name)).cloned().map(variable));
    for path in literals {
        secrets
            .insert(format!("`{}`", path.join(".")), config.text_at(path).map(String::into_bytes));
    }
    secrets
}
