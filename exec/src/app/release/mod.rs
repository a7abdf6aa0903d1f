//! A release: all that a host needs to run an app, in one directory named by a hash of it.

pub(crate) mod share;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ring::digest::{self, SHA256};
use serde::{Deserialize, Serialize};
use weaver_topology::{Config, NodeName, Report, Scope, Topology};

use crate::app::{self, App, Check, Flaw, Platform};
use crate::base::error::{checked, mistake};
use crate::base::file::Mode;
use share::Literals;

pub(crate) const CONFIG: &str = "weaver.toml";
pub(crate) const TOPOLOGY: &str = "topology.toml";
pub(crate) const CLI: &str = ".weaver/weaver";
/// Holds the secrets that are kept in files, under the names of their credentials.
pub(crate) const CREDENTIALS: &str = ".weaver/credentials";
const MAX_FILES: usize = 10_000;

pub(crate) struct Release {
    pub(crate) hash: String,
    pub(crate) files: Vec<File>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct File {
    pub(crate) source: PathBuf,
    /// Within the release.
    pub(crate) path: PathBuf,
    pub(crate) mode: Mode,
    /// What is shipped in the place of the source's contents.
    pub(crate) text: Option<String>,
}

impl File {
    /// A file that has no source, and must never be written to this machine's disk.
    pub(crate) fn of_output(credential: &str, output: String) -> Self {
        let path = Path::new(CREDENTIALS).join(credential);
        Self { source: PathBuf::new(), path, mode: Mode::Private, text: Some(output) }
    }

    /// Whether it is the output of a command.
    pub(crate) fn is_output(&self) -> bool {
        self.mode == Mode::Private && self.source.as_os_str().is_empty()
    }

    pub(crate) fn unreadable(&self, error: &std::io::Error) -> anyhow::Error {
        mistake(
            format!("cannot read {}: {error}", self.source.display()),
            "the release needs it; put it there",
        )
    }
}

/// Where the app's binary is within a release.
pub(crate) fn binary(config: &Config) -> PathBuf {
    Path::new(".weaver/bin")
        .join(config.binary.as_ref().and_then(|path| path.file_name()).unwrap_or("app".as_ref()))
}

/// A name as it is used for directories, units and users: itself, if it is plain and short.
pub(crate) fn slug(name: &str) -> String {
    let plain: String =
        name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).collect();
    if plain == name && name.len() <= 24 {
        plain
    } else {
        format!("{plain:.15}-{:.8}", hash(name.as_bytes()))
    }
}

pub(crate) fn hash(bytes: &[u8]) -> String {
    hex(digest::digest(&SHA256, bytes))
}

fn hex(digest: digest::Digest) -> String {
    digest.as_ref()[..6].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The two files of an app that is to run on other machines.
pub(crate) struct Checked {
    pub(crate) config: Config,
    pub(crate) topology: Topology,
    /// For each node, as far as it is known.
    pub(crate) stop_order: Vec<usize>,
    /// The credentials of the secrets in files that each node reads, if that is known.
    pub(crate) secrets: BTreeMap<NodeName, Vec<String>>,
    pub(crate) literals: Literals,
}

/// Checks all that can be checked here. The hosts' binary may be unable to run on this machine, and
/// then each host checks the rest.
pub(crate) fn check_for_hosts(
    config: &Path,
    topology: &Path,
    check: &Check<'_>,
) -> Result<Checked> {
    let mut files = checked(|report| {
        let binary = Config::read(config, &mut Report::default()).and_then(|config| config.binary);
        if !binary.is_some_and(|binary| App::cannot_run_here(&binary)) {
            let deployment = check.apply(config, topology, report)?;
            let all: Vec<String> = deployment.private_files().map(|file| file.credential).collect();
            let secrets = deployment.topology.nodes.iter().enumerate().map(|(index, node)| {
                (
                    node.name.value.clone(),
                    all.iter().filter(|name| deployment.host_needs(index, name)).cloned().collect(),
                )
            });
            return Some(Checked {
                stop_order: deployment.stop_order(),
                secrets: secrets.collect(),
                literals: Literals::of(&deployment),
                config: deployment.config,
                topology: deployment.topology,
            });
        }
        note!(
            "note: the app's binary cannot run on this machine, so the hosts will check it, and each gets any secret that is written out in the settings"
        );
        let config = Config::read(config, report);
        let topology = check.overrides.read(topology, report)?;
        let mut config = config?;
        config.lay(&topology.settings, report);
        topology.check_without_app(&Scope::Nodes(Vec::new()), report);
        let stop_order =
            topology.nodes.iter().map(|node| usize::from(node.listeners.is_empty())).collect();
        Some(Checked {
            config,
            topology,
            stop_order,
            secrets: BTreeMap::new(),
            literals: Literals::default(),
        })
    })?;
    files.topology.keep_keys_apart();
    checked(|report| {
        app::check_certificates(&files.topology, report);
        app::run_commands(&files.config, &files.topology, report);
        app::check_heartbeat(&files.topology, report);
        Some(files)
    })
}

/// Writes `files` to `to` as a tar archive.
pub(crate) fn archive<W: Write>(files: &[File], to: W) -> Result<W> {
    let mut archive = tar::Builder::new(to);
    for file in files {
        let (size, source): (u64, Box<dyn Read>) = match &file.text {
            Some(text) => (text.len() as u64, Box::new(text.as_bytes())),
            None => {
                let source = weaver_topology::open_regular(&file.source)
                    .map_err(|error| file.unreadable(&error))?;
                (source.metadata()?.len(), Box::new(source))
            }
        };
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(file.mode as u32);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(1_000_000_000);
        archive.append_data(&mut header, &file.path, source).context("cannot write an archive")?;
    }
    Ok(archive.into_inner()?)
}

impl Release {
    pub(crate) fn files(config: &Config, topology: &Topology, cli: &Path) -> Result<Vec<File>> {
        let app = config.binary.as_ref().context("the app has no binary")?;
        let platform = |path: &Path| {
            Platform::of(path)
                .map_err(|flaw: Flaw| flaw.explain(path))
                .map_err(|(cause, remedy)| mistake(cause, remedy))
        };
        let of_cli = platform(cli)?;
        let of_app = platform(app)?;
        if of_cli != of_app {
            let cause =
                format!("the app is built for {of_app}, but {} for {of_cli}", cli.display());
            return Err(mistake(
                cause,
                "name a `weaver` that is built for the hosts, with --cli or weaver_cli",
            ));
        }

        let file = |source: &Path, path: &Path, mode| {
            anyhow::Ok(File {
                source: std::path::absolute(source)?,
                path: path.to_owned(),
                mode,
                text: None,
            })
        };
        let mut files = vec![
            file(cli, CLI.as_ref(), Mode::Program)?,
            file(app, &binary(config), Mode::Program)?,
            file(config.path(), CONFIG.as_ref(), Mode::Private)?,
            file(topology.path(), TOPOLOGY.as_ref(), Mode::Private)?,
        ];
        for settings in &topology.settings {
            if files.iter().all(|file| file.path != settings.written) {
                files.push(file(&settings.path, &settings.written, Mode::Private)?);
            }
        }
        for private in config.private_files().chain(topology.private_files()) {
            files.extend(match &private.command {
                // One that has not run may be no secret at all. If it is, a host will ask for it.
                Some(command) => command
                    .known_output()
                    .map(|output| File::of_output(&private.credential, output)),
                None => {
                    let path = Path::new(CREDENTIALS).join(&private.credential);
                    Some(file(&private.path, &path, Mode::Private)?)
                }
            });
        }
        // What `files` names is public, so a secret or a key that lies among it stays out.
        let secrets =
            files.iter().filter(|file| file.mode == Mode::Private).map(|file| file.source.clone());
        let private: Vec<PathBuf> = secrets
            .chain([topology.tls_dir.0.clone(), topology.dir().join("pki")])
            .flat_map(|path| path.canonicalize())
            .collect();
        config
            .files
            .iter()
            .try_for_each(|path| add_tree(config.dir(), path, &private, &mut files))?;
        Ok(files)
    }

    /// `salt` keeps a hash that is made public from telling anything about a weak secret.
    pub(crate) fn of(files: Vec<File>, salt: &[u8]) -> Result<Self> {
        let mut all = digest::Context::new(&SHA256);
        all.update(salt);
        for file @ File { source, path, mode, text } in &files {
            all.update(format!("{} {}\0", path.display(), mode.octal()).as_bytes());
            let contents = match text {
                Some(text) => digest::digest(&SHA256, text.as_bytes()),
                None => hash_file(source).map_err(|error| file.unreadable(&error))?,
            };
            all.update(contents.as_ref());
        }
        Ok(Self { hash: hex(all.finish()), files })
    }
}

fn add_tree(root: &Path, path: &Path, private: &[PathBuf], files: &mut Vec<File>) -> Result<()> {
    ensure!(
        files.len() < MAX_FILES,
        "`files` in weaver.toml stands for more than {MAX_FILES} files"
    );
    let source = root.join(path);
    if source.canonicalize().is_ok_and(|real| private.iter().any(|path| real.starts_with(path))) {
        return Ok(());
    }
    if source.is_dir() {
        let mut names: Vec<_> =
            source.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<Result<_>>()?;
        names.sort();
        return names.iter().try_for_each(|name| add_tree(root, &path.join(name), private, files));
    }
    if !files.iter().any(|file| file.path == path) {
        let is_program = source.metadata().is_ok_and(|file| file.permissions().mode() & 0o100 != 0);
        files.push(File {
            source,
            path: path.to_owned(),
            mode: if is_program { Mode::Program } else { Mode::Public },
            text: None,
        });
    }
    Ok(())
}

fn hash_file(path: &Path) -> std::io::Result<digest::Digest> {
    let mut file = weaver_topology::open_regular(path)?;
    let mut hash = digest::Context::new(&SHA256);
    let mut buffer = vec![0; 1 << 18];
    while let len @ 1.. = file.read(&mut buffer)? {
        hash.update(&buffer[..len]);
    }
    Ok(hash.finish())
}
