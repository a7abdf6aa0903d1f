//! The app's binary: whether it is one, and what it says about itself.

mod binary;
mod inspect;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use weaver_topology::launch::{self, Launch, NodeLaunch, Overrides};
use weaver_topology::{Config, Deployment, Manifest, Problem, Report, Scope, Topology};

use crate::error::checked;

pub(crate) use binary::{Flaw, Platform};

/// An app whose binary may be run.
pub(crate) struct App {
    pub(crate) config: Config,
    pub(crate) binary: PathBuf,
}

impl App {
    /// Reads `weaver.toml`. `binary` replaces the path in it.
    pub(crate) fn read(path: &Path, binary: Option<&Path>, report: &mut Report) -> Option<Self> {
        let config = Config::read(path, report)?;
        let written = config.binary.as_ref()?;
        let binary = binary.map_or_else(|| written.value.clone(), |path| Path::new(".").join(path));
        if let Err(flaw) = binary::verify(&binary) {
            let (cause, remedy) = flaw.explain(&binary);
            report.add(written.place.error(cause, remedy));
            return None;
        }
        Some(Self { config, binary })
    }

    /// Whether `binary` is a program, but one that this machine cannot run.
    pub(crate) fn cannot_run_here(binary: &Path) -> bool {
        matches!(
            binary::verify(binary),
            Err(Flaw::Foreign(_) | Flaw::NoLoader(_) | Flaw::NotExecutable)
        )
    }

    /// The command that starts the binary, as `node` or to describe itself.
    pub(crate) fn command(&self, node: Option<NodeLaunch>, check_secrets: bool) -> Result<Command> {
        let launch = Launch {
            author: std::process::id(),
            config: self.config.path().to_owned(),
            node,
            check_secrets,
        };
        let mut command = Command::new(&self.binary);
        command.args(&self.config.args).envs(self.config.env.iter().cloned());
        command.env(launch::VARIABLE, serde_json::to_string(&launch)?);
        Ok(command)
    }

    pub(crate) fn cannot_start(&self, error: &std::io::Error) -> Problem {
        let remedy = "see that this user may run it, on a file system that allows that";
        Problem::error(format!("cannot start {}: {error}", self.binary.display()), remedy)
    }
}

/// What is being checked.
#[derive(Default)]
pub(crate) struct Check<'a> {
    pub(crate) overrides: Overrides,
    pub(crate) binary: Option<&'a Path>,
    /// Whether keys and secrets must be on this machine.
    pub(crate) private_files: bool,
    /// Whether this process is root, and the binary must be run as a user who owns nothing.
    pub(crate) unprivileged: bool,
}

impl Check<'_> {
    /// Applies every rule. The result is of use only if `report` has no errors.
    pub(crate) fn apply(
        &self,
        config: &Path,
        topology: &Path,
        report: &mut Report,
    ) -> Option<Deployment> {
        let app = App::read(config, self.binary, report);
        let app = app.and_then(|app| Some((app.inspect(self, report)?, app.config)));
        let topology = self.overrides.read(topology, report)?;
        let scope = if self.private_files { Scope::Everything } else { Scope::Nodes(Vec::new()) };
        let Some((manifest, config)) = app else {
            topology.check_without_app(&scope, report);
            return None;
        };
        Some(Deployment::check(config, topology, manifest, &scope, report))
    }

    pub(crate) fn deployment(&self, config: &Path, topology: &Path) -> Result<Deployment> {
        checked(|report| self.apply(config, topology, report))
    }
}

/// The app of `config`, and its components.
pub(crate) fn manifest(config: &Path) -> Result<(Config, Manifest)> {
    checked(|report| {
        let app = App::read(config, None, report)?;
        app.inspect(&Check::default(), report).map(|manifest| (app.config, manifest))
    })
}

/// A topology for a command that only needs its addresses, and so is spared its warnings.
pub(crate) fn topology(path: &Path) -> Result<Topology> {
    let mut report = Report::default();
    Topology::read(path, &mut report).filter(|_| !report.has_errors()).ok_or_else(|| report.into())
}
