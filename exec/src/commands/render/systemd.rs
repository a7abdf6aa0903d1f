//! `weaver render systemd`.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use anyhow::Result;
use weaver_topology::launch::Overrides;
use weaver_topology::{Deployment, Host, Keys, Report, Scope, suggest};

use crate::app;
use crate::base::error::{checked, mistake};
use crate::hosts::units::{self, Install, Names, Units};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Keep only the nodes that run on this host
    #[arg(long)]
    host: Option<Host>,
    /// Where the directory of weaver.toml will be on the host [default: where it is here]
    #[arg(long, value_name = "DIR")]
    install_dir: Option<PathBuf>,
    /// Where `weaver` will be on the host [default: where it is here]
    #[arg(long, value_name = "PATH")]
    cli: Option<PathBuf>,
}

pub(super) fn render(deployment: &Deployment, options: &Options) -> Result<Units> {
    let Deployment { config, topology, .. } = deployment;
    let runs_there = |&node: &usize| {
        options
            .host
            .as_ref()
            .is_none_or(|host| topology.nodes[node].hosts.iter().any(|login| login.host == *host))
    };
    let nodes: Vec<usize> = (0..topology.nodes.len()).filter(runs_there).collect();
    if let Some(host) = options.host.as_ref().filter(|_| nodes.is_empty()).map(Host::to_string) {
        let known =
            topology.nodes.iter().flat_map(|node| &node.hosts).map(|login| login.host.to_string());
        return Err(mistake(
            format!("no node runs on `{host}`"),
            suggest(&host, known.collect::<BTreeSet<_>>()),
        ));
    }

    let reads = |node: &weaver_topology::NodeName, name: &str| {
        topology.find_node(node.as_str()).is_ok_and(|node| deployment.reads(node, name))
    };
    if let Some(problem) = app::refuse_commands(config, topology)
        .or_else(|| {
            app::unset_secret(config, topology, |node, name| deployment.host_needs(node, name))
        })
        .or_else(|| app::unset_reference(config, topology, app::Shell::LeftBehind))
        .or_else(|| crate::hosts::units::too_large(config, topology, reads))
    {
        return Err(Report::from(problem).into());
    }

    if topology.tls().is_some() {
        checked(|report| {
            topology.require_certificates(&Scope::Nodes(nodes.clone()), Keys::Elsewhere, report);
            Some(())
        })?;
    }

    // Whatever lies below the directory of weaver.toml moves with it.
    let installed = |path: &Path| {
        let path = std::path::absolute(path)?;
        anyhow::Ok(match options.install_dir.as_ref().zip(path.strip_prefix(config.dir()).ok()) {
            Some((dir, below)) => without_parents(&Path::new("/").join(dir).join(below), false),
            None => without_parents(&path, true),
        })
    };
    let in_config = config.binary.as_ref().map_or(Path::new(""), |binary| binary);
    let written = installed(in_config)?;
    // The sandbox may hide the directories that a path with `..` or a link passes through.
    let binary = written
        .canonicalize()
        .ok()
        .filter(|_| options.install_dir.is_none())
        .unwrap_or_else(|| written.clone());
    let mut install = Install {
        name: deployment.name(),
        closed_dirs: Vec::new(),
        weaver: without_parents(
            &options.cli.as_ref().map_or_else(std::env::current_exe, std::path::absolute)?,
            false,
        ),
        config: installed(config.path())?,
        topology: installed(topology.path())?,
        binary_moved: binary != written
            || in_config.components().any(|part| part == Component::ParentDir),
        binary,
        working_dir: (!config.files.is_empty()).then(|| installed(config.dir())).transpose()?,
        tls_dir: topology.tls().map(|dir| installed(&dir.0)).transpose()?,
        secrets: deployment
            .private_files()
            .map(|file| Ok((file.credential, installed(&file.path)?)))
            .collect::<Result<_>>()?,
        overrides: Overrides::default(),
        live_file: None,
        ready_timeout_secs: None,
    };

    // The modes of files that will be elsewhere on the host are not known.
    let programs = [
        (&install.weaver, options.cli.is_none()),
        (&install.binary, options.install_dir.is_none()),
    ];
    let files = config.files.iter().filter(|_| options.install_dir.is_none());
    let programs =
        programs.into_iter().filter(|(_, is_here)| *is_here).map(|(path, _)| path.clone());
    let needed = Vec::from_iter(programs.chain(files.map(|path| config.dir().join(&path.value))));
    install.closed_dirs = closed_dirs(&needed)?;

    let names = Names::of(&install.name);
    let mut units = names.shared_units(
        &nodes
            .iter()
            .map(|&node| names.service(&topology.nodes[node].name, None))
            .collect::<Vec<_>>(),
    );
    for &node in &nodes {
        units.extend(units::of_node(deployment, node, &nodes, &install)?);
    }
    for task in deployment
        .manifest
        .release_tasks()
        .filter(|&task| nodes.contains(&deployment.node_of_task(task)))
    {
        let unit = names.task(&deployment.manifest.tasks[task].name);
        note!(
            "note: before the nodes of each new release start, run `systemctl start {unit}` on one host"
        );
        units.insert(unit, units::of_task(deployment, task, &install, false)?);
    }
    if !units.keys().any(|unit| unit.ends_with(".socket")) {
        units.retain(|unit, _| !unit.contains('@'));
    }
    Ok(units)
}

/// The outermost directories above `needed` that a node's user could not enter. Fails for a file that
/// this user could not use even if it is mounted past them.
fn closed_dirs(needed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    const READ: u32 = 0o004;
    const ENTER: u32 = 0o001;
    let mode = |path: &Path| path.metadata().map_or(0o777, |entry| entry.mode());
    let mut closed = BTreeSet::new();
    for path in needed {
        let is_executable = mode(path) & 0o100 != 0;
        if mode(path) & READ == 0 || is_executable && mode(path) & ENTER == 0 {
            return Err(mistake(
                format!("a node runs as a user of its own, who may not use {}", path.display()),
                "open it with `chmod -R o+rX`, or say with --install-dir and --cli where it will be",
            ));
        }
        let above = path.ancestors().skip(1).filter(|_| !units::is_hidden_by_sandbox(path));
        closed.extend(above.filter(|dir| mode(dir) & ENTER == 0).last().map(Path::to_owned));
    }
    Ok(closed.into_iter().collect())
}

/// systemd ignores a setting whose path holds `..`. For a path that `is_here`, links are followed.
fn without_parents(path: &Path, is_here: bool) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            plain = plain.canonicalize().ok().filter(|_| is_here).unwrap_or(plain);
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    plain
}
