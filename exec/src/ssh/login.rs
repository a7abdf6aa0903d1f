//! Runs scripts on a host, each over a connection of its own.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::ChildStdin;
use weaver_topology::{SshHost, printable};

use crate::release::{self, File};
use crate::shell::quote;

/// How long a script may take, or a copy may stand still.
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Login {
    pub(super) host: SshHost,
}

impl Login {
    pub(super) fn new(host: &SshHost) -> Self {
        Self { host: host.clone() }
    }

    pub(super) fn command(&self, script: &str) -> Command {
        let mut ssh = Command::new("ssh");
        // Several run at once, in the background, where none could ask for a password.
        for option in
            ["BatchMode=yes", "ConnectTimeout=10", "ServerAliveInterval=3", "ServerAliveCountMax=3"]
        {
            ssh.args(["-o", option]);
        }
        // The login's own shell may be any.
        ssh.args(["-T", "--", &self.host.to_string(), &format!("exec sh -c {}", quote(script))]);
        ssh
    }

    fn spawn(&self, script: &str) -> Result<tokio::process::Child> {
        let mut ssh = tokio::process::Command::from(self.command(script));
        ssh.stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .context("cannot run ssh")
    }

    /// Returns the script's output.
    pub(super) async fn run(&self, script: &str) -> Result<String> {
        finish(self.spawn(script)?).await
    }

    /// Replaces `dir` with one that holds `files`, in one step and over one connection.
    pub(super) async fn copy(&self, files: &[File], dir: &str, bar: &ProgressBar) -> Result<()> {
        let unpack = "umask 077 && rm -rf \"$d.new\" && mkdir -p \"$d.new\" && tar -xf - -C \"$d.new\" && rm -rf \"$d\" && mv \"$d.new\" \"$d\"";
        let mut ssh = self.spawn(&format!("d={} && {unpack}", quote(dir)))?;
        let archive = release::archive(files, tempfile::tempfile()?)?;
        let size = archive.metadata()?.len();
        send(archive, size, &mut ssh.stdin.take().context("ssh has no stdin")?, bar).await?;
        finish(ssh).await.map(drop)
    }
}

/// Sends no more than `size` bytes. It stops early if ssh has ended, which then says why.
pub(super) async fn send(
    file: std::fs::File,
    size: u64,
    stdin: &mut ChildStdin,
    bar: &ProgressBar,
) -> Result<()> {
    let (mut file, mut buffer) = (tokio::fs::File::from_std(file).take(size), vec![0; 1 << 18]);
    while let len @ 1.. = file.read(&mut buffer).await? {
        let written = tokio::time::timeout(TIMEOUT, stdin.write_all(&buffer[..len])).await;
        if written.context("the copy has stalled")?.is_err() {
            break;
        }
        bar.inc(len as u64);
    }
    Ok(())
}

/// A bar that shows a copy to `host`, on a terminal.
pub(super) fn progress(bars: &MultiProgress, host: &SshHost, size: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes}")?;
    Ok(bars.add(ProgressBar::new(size).with_style(style).with_prefix(host.to_string())))
}

async fn finish(ssh: tokio::process::Child) -> Result<String> {
    let output = tokio::time::timeout(TIMEOUT, ssh.wait_with_output())
        .await
        .context("it has not answered in a minute")??;
    if !output.status.success() {
        let said: Vec<String> =
            String::from_utf8_lossy(&output.stderr).lines().take(40).map(printable).collect();
        bail!(
            "{}",
            if said.is_empty() {
                format!("ssh ended with {}", output.status)
            } else {
                said.join("\n    ")
            }
        );
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
