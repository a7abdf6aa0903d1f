//! One host's share of a release. The files that every host needs are cut down to what its nodes read:
//! the topology loses other nodes' `env`, and the settings lose other components' secrets.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use weaver_topology::settings::{Format, KeyPath};
use weaver_topology::{Config, Deployment, NodeName, Report, Topology, credential};

use super::File;
use crate::app;
use crate::app::release;
use crate::base::file::Mode;

/// Within a release: the nodes that its files were cut down for.
pub(crate) const NODES: &str = ".weaver/nodes.json";

/// Where secrets are written out in the settings, each with the nodes whose hosts need it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Literals(Vec<(KeyPath, Vec<NodeName>)>);

impl Literals {
    pub(crate) fn of(deployment: &Deployment) -> Self {
        let readers = |path: &KeyPath| {
            let nodes = deployment.topology.nodes.iter().enumerate();
            let nodes = nodes
                .filter(|(node, _)| deployment.host_needs(*node, &credential::for_literal(path)));
            (path.clone(), nodes.map(|(_, node)| node.name.value.clone()).collect())
        };
        Self(deployment.manifest.literal_secrets.iter().map(readers).collect())
    }
}

/// The files of a release, as the host of `nodes` gets them.
pub(crate) fn of_nodes(
    files: &[File],
    literals: &Literals,
    nodes: &[NodeName],
) -> Result<Vec<File>> {
    let source = |path: &str| {
        let file = files.iter().find(|file| file.path == Path::new(path));
        file.map(|file| &file.source).with_context(|| format!("the release has no {path}"))
    };
    let topology = app::topology(source(release::TOPOLOGY)?)?;
    let mut report = Report::default();
    let mut config = Config::read(source(release::CONFIG)?, &mut report).ok_or(report)?;
    config.lay(&topology.settings, &mut Report::default());

    let unread =
        literals.0.iter().filter(|(_, readers)| !readers.iter().any(|node| nodes.contains(node)));
    let withheld = Vec::from_iter(unread.map(|(path, _)| path.clone()));
    let mut texts = vec![(topology.path(), without_others_env(&topology, nodes)?)];
    for (path, redacted) in config.without(&withheld) {
        let text = match redacted.format {
            Format::Toml => toml::to_string(&redacted)?,
            Format::Json => serde_json::to_string_pretty(&redacted)?,
        };
        texts.push((path, text));
    }
    let cut = |file: &File| {
        let text =
            texts.iter().find(|(path, _)| *path == file.source).map(|(_, text)| text.clone());
        File { text: text.or_else(|| file.text.clone()), ..file.clone() }
    };
    let list = File {
        source: PathBuf::new(),
        path: NODES.into(),
        mode: Mode::Public,
        text: Some(serde_json::to_string(nodes)?),
    };
    Ok(files.iter().map(cut).chain([list]).collect())
}

/// The files of the release in `dir` that differ from host to host. The list of the nodes comes last.
pub(crate) fn paths(dir: &Path) -> Result<Vec<PathBuf>> {
    let settings = app::topology(&dir.join(release::TOPOLOGY))?.settings;
    let mut paths = Vec::from_iter(settings.into_iter().map(|file| file.written));
    paths.sort();
    paths.dedup();
    paths.extend([release::CONFIG, release::TOPOLOGY, NODES].map(PathBuf::from));
    Ok(paths)
}

fn without_others_env(topology: &Topology, nodes: &[NodeName]) -> Result<String> {
    let mut document: toml_edit::DocumentMut = topology.text().parse()?;
    let tables = document.get_mut("nodes").and_then(toml_edit::Item::as_table_like_mut);
    for (name, node) in tables.into_iter().flat_map(toml_edit::TableLike::iter_mut) {
        if nodes.iter().all(|node| node.as_str() != name.get().trim())
            && let Some(node) = node.as_table_like_mut()
        {
            node.remove("env");
        }
    }
    Ok(document.to_string())
}
