//! Has the `weaver` on a host carry out an operation.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, ExitStatus, Stdio};

use anyhow::{Context, Result, bail, ensure};
use indicatif::MultiProgress;
use weaver_topology::{SshHost, Topology};

use super::controller;
use super::host::Inbox;
use super::operation::{BEGINNING, Operation, Request, Sender};
use super::owner::Identity;
use super::state::Placement;
use crate::app::{self, Platform, release};
use crate::base::error::mistake;
use crate::base::file::{Mode, private_dir};
use crate::base::shell::quote;
use crate::gate::Run;
use crate::ssh::{self, Session, Upload};

/// The way to the hosts of one deployment.
pub(crate) struct Agents {
    pub(super) topology: Topology,
    pub(super) identity: Identity,
    pub(super) run: Run,
    cli: PathBuf,
    /// Where that is on a host.
    path: PathBuf,
}

/// One host, which has the right `weaver`.
pub(super) struct Agent<'a> {
    agents: &'a Agents,
    pub(super) login: SshHost,
}

/// An operation under way. What it writes to stderr goes to this process's.
pub(super) struct Exchange {
    pub(super) input: Sender<ChildStdin>,
    pub(super) output: BufReader<ChildStdout>,
    pub(super) ssh: Connection,
}

/// Dropping it ends ssh.
pub(super) struct Connection(Child);

impl Agents {
    /// `goal` is what another run is told if this one has the lock.
    pub(crate) fn new(
        config: &Path,
        topology: &Path,
        cli: Option<PathBuf>,
        goal: &str,
    ) -> Result<Self> {
        let config = app::config(config)?;
        let topology = app::pki::topology(topology)?;
        let identity = controller::identity(&config, Some(&topology), false);
        let cli = std::path::absolute(cli.map_or_else(std::env::current_exe, Ok)?)?;
        if !Platform::of(&cli).is_ok_and(Platform::is_linux) {
            let cause = format!("{} is no program for Linux", cli.display());
            return Err(mistake(cause, "name a `weaver` that is built for the hosts, with --cli"));
        }
        let hash = release::hash(&weaver_topology::read_regular(&cli)?);
        let path = Inbox::of(&identity.owner.name()).agents().join(hash);
        Ok(Self { topology, identity, run: Run::begin(goal), cli, path })
    }

    /// The host that the history calls `name`.
    pub(super) fn named(&self, name: &str, target: &Placement) -> Result<Agent<'_>> {
        let stored = target.logins.get(name).map_or(name, String::as_str);
        let stored: SshHost = stored.parse().with_context(|| format!("{name} has no login"))?;
        let logins = self.topology.logins();
        self.at(logins.into_iter().find(|login| login.host == stored.host).unwrap_or(&stored))
    }

    /// Brings the host its `weaver`, unless it has that.
    pub(super) fn at(&self, login: &SshHost) -> Result<Agent<'_>> {
        let bring = async {
            let mut session = Session::as_root(login).await?;
            let look = format!("[ -x {} ] && echo present", quote(&self.path.to_string_lossy()));
            if !session.run(&look, ssh::TIMEOUT).await?.contains("present") {
                let scratch = private_dir()?;
                let source = scratch.path().join(self.path.file_name().unwrap_or_default());
                std::os::unix::fs::symlink(&self.cli, &source)?;
                let dir = self.path.with_file_name("");
                let upload = Upload { source, dir, mode: Mode::Program.octal(), contents: None };
                session.upload(&upload, &MultiProgress::new()).await?;
            }
            Ok(())
        };
        crate::base::runtime::block_on(bring).with_context(|| format!("{login} cannot be used"))?;
        Ok(Agent { agents: self, login: login.clone() })
    }
}

impl Agent<'_> {
    pub(super) fn begin(&self, operation: Operation) -> Result<Exchange> {
        let Agents { identity, run, path, .. } = self.agents;
        let script = format!("exec {} rollout operate", quote(&path.to_string_lossy()));
        let mut ssh = ssh::command(&self.login, &ssh::as_root(&format!("-c {}", quote(&script))));
        // In a group of its own it outlasts a Ctrl-C, after which a task still has something to say.
        ssh.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut ssh = Connection(ssh.spawn().context("cannot run ssh")?);
        let (stdin, stdout) =
            ssh.0.stdin.take().zip(ssh.0.stdout.take()).context("ssh has no pipes")?;
        let host = self.login.name().to_owned();
        let request = Request { run: run.clone(), identity: identity.clone(), host, operation };
        let mut input = Sender(stdin);
        // If ssh has ended, it has said why, and the line below is missing.
        let _ = input.write_all(&serde_json::to_vec(&request)?);
        let mut output = BufReader::new(stdout);
        let mut lines = output.by_ref().take(1 << 20).split(b'\n').map_while(Result::ok);
        ensure!(
            lines.any(|line| line == BEGINNING.as_bytes()),
            "{} cannot be reached, or `weaver` does not run there; --cli names one that is built for it",
            self.login
        );
        Ok(Exchange { input, output, ssh })
    }

    /// For an operation with no input. Gives its output.
    pub(super) fn ask(&self, operation: Operation) -> Result<String> {
        let Exchange { output, ssh, .. } = self.begin(operation)?;
        let output = std::io::read_to_string(output.take(16 << 20))?;
        self.require_success(ssh).map(|()| output)
    }

    pub(super) fn require_success(&self, ssh: Connection) -> Result<()> {
        match ssh.wait()?.code() {
            Some(0) => Ok(()),
            Some(ssh::FAILED) | None => bail!("the connection to {} was lost", self.login),
            Some(_) => bail!("{} has failed", self.login),
        }
    }
}

impl Connection {
    pub(super) fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(&self.0)
    }

    pub(super) fn wait(mut self) -> std::io::Result<ExitStatus> {
        self.0.wait()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // It has mostly ended already.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
