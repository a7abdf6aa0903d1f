//! Runs a task of the live release as a unit. This process stands between that and ssh, and outlasts the connection.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use weaver_topology::{Deployment, TlsDir, suggest};

use super::super::install::indices;
use super::super::{Host, Wait, home, systemd};
use crate::base::error::Exit;
use crate::base::file::{Mode, write_file};
use crate::gate::Run;
use crate::hosts::operation::TaskRun;
use crate::hosts::state::Deployed;
use crate::hosts::units::{self, Once};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Dropping it removes the unit.
struct Installed {
    unit: String,
    file: PathBuf,
}

impl Drop for Installed {
    fn drop(&mut self) {
        let units = std::slice::from_ref(&self.unit);
        // Whatever stays is in /run, and so goes with the next reboot.
        let _ = systemd::systemctl(&["stop"], units).and(home::remove(&self.file));
        systemd::forget_failures(units);
    }
}

impl Host {
    pub(super) fn run_once(
        &self,
        run: &Run,
        task: TaskRun,
        input: impl Read + Send + 'static,
    ) -> Result<()> {
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let dir =
            tempfile::Builder::new().prefix("weaver-").permissions(private).tempdir_in("/run")?;
        let pipes = ["stdin", "stdout", "stderr"].map(|name| dir.path().join(name));
        let unit = self.names.once(&task.name, &run.id);
        let text = self.unit_of(task, dir.path(), &pipes)?;
        ensure!(Command::new("mkfifo").args(&pipes).status()?.success(), "cannot make pipes");
        // With both ends open here, no `open` of a pipe waits, and none ends before the task has begun.
        let both_ends = |pipe: &PathBuf| File::options().read(true).write(true).open(pipe);
        let held = pipes.iter().map(both_ends).collect::<io::Result<Vec<_>>>()?;
        let stdin = File::options().write(true).open(&pipes[0])?;
        let stdout = File::open(&pipes[1])?;
        let stderr = File::open(&pipes[2])?;

        let installed = Installed { file: Path::new("/run/systemd/system").join(&unit), unit };
        write_file(&installed.file, text, Mode::Public)?;
        let units = [installed.unit.clone()];
        systemd::systemctl(&["start"], &units)?;
        drop(held);

        let unit = installed.unit.clone();
        std::thread::spawn(move || feed(input, stdin, unit));
        let tag = format!("weaver-{}", run.id);
        std::thread::scope(|scope| {
            scope.spawn(|| relay(stderr, io::stderr(), &tag));
            relay(stdout, io::stdout(), &tag)
        })?;
        let mut ending = None;
        Wait::up_to(DAY).poll(|| {
            ending = systemd::properties(&units)?.pop().and_then(|unit| unit.exit_code());
            Ok(ending.is_some())
        })?;
        match ending.context("the task has closed its output, and goes on")? {
            0 => Ok(()),
            // ssh keeps 255 for itself.
            code => Err(Exit(code.min(254)).into()),
        }
    }

    /// `dir` is for the keys that the task is lent.
    fn unit_of(
        &self,
        TaskRun { name, args, keys }: TaskRun,
        dir: &Path,
        pipes: &[PathBuf; 3],
    ) -> Result<String> {
        let current = self.current()?;
        let deployment = self.inspect(&current.target.release)?;
        let tasks = &deployment.manifest.tasks;
        let Some(task) = tasks.iter().position(|task| task.name == name) else {
            note!(
                "error: the live release has no task `{name}`; {}",
                suggest(&name, tasks.iter().map(|task| &task.name))
            );
            return Err(Exit(2).into());
        };
        let node = self.place_of(task, &deployment, &current)?;
        let mut install = self.install(&current, &deployment, 0);
        if install
            .secrets
            .iter()
            .any(|(name, path)| deployment.task_reads(task, name) && !path.exists())
        {
            bail!(
                "the task reads a secret that this host has not been given; list it in the `tasks` of a node here, and deploy"
            );
        }
        let own = install.tls_dir.take().filter(|_| !tasks[task].dependencies.is_empty());
        let lent = TlsDir(dir.to_owned()).operator();
        if let Some(own) = &own {
            let [cert, key] =
                keys.context("the task calls components, which needs the operator's certificate")?;
            std::fs::copy(TlsDir(own.clone()).authority().cert, &lent.ca)?;
            write_file(&lent.cert, cert, Mode::Private)?;
            write_file(&lent.key, key, Mode::Private)?;
        }
        let once = Once { node, args: &args, keys: own.map(|_| lent), pipes };
        units::of_task_once(&deployment, task, &install, &once)
    }

    /// The index of the node whose `env` the task gets.
    fn place_of(&self, task: usize, deployment: &Deployment, current: &Deployed) -> Result<usize> {
        let here =
            indices(deployment, current.target.nodes(&self.home.name().unwrap_or_default()))?;
        let index = deployment.node_of_task(task);
        let node = &deployment.topology.nodes[index];
        if here.contains(&index) {
            return Ok(index);
        }
        let info = &deployment.manifest.tasks[task];
        let is_listed = node.tasks.iter().any(|listed| listed.value == info.name);
        ensure!(
            !is_listed,
            "the task belongs to node `{}`; name one of its hosts",
            node.name.value
        );
        here.first().copied().context("the live release has no node on this host")
    }
}

/// If the connection is lost before the end of the input, the task must not take what it has read for all of it.
/// So its input then stays open, and it is interrupted if it has not ended in a day.
fn feed(mut input: impl Read, mut stdin: File, unit: String) {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match input.read(&mut buffer) {
            Ok(len @ 1..) if stdin.write_all(&buffer[..len]).is_ok() => {}
            Err(_) => break,
            _ => return,
        }
    }
    std::thread::sleep(DAY);
    let _ = systemd::systemctl(&["stop", "--no-block"], &[unit]);
}

/// Once the operator has gone, the rest goes to the journal.
fn relay(mut from: File, mut to: impl Write, tag: &str) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let len @ 1.. = from.read(&mut buffer)? {
        if to.write_all(&buffer[..len]).and_then(|()| to.flush()).is_err() {
            let mut journal = Command::new("systemd-cat");
            let mut journal =
                journal.args(["-t", tag]).stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
            if let Some(mut stdin) = journal.stdin.take() {
                // Whatever becomes of the journal, the task must be able to write.
                let _ = io::copy(&mut buffer[..len].chain(&from), &mut stdin);
            }
            io::copy(&mut from, &mut io::sink())?;
            return journal.wait().map(drop);
        }
    }
    Ok(())
}
