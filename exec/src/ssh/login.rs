//! Runs scripts on a host, with the system's ssh and the user's own settings for it.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use weaver_topology::{SshHost, printable};

use crate::release::File;

/// How long a script may take, or a copy may stand still.
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Login {
    pub(super) host: SshHost,
}

/// One word for a POSIX shell.
pub(super) fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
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
        let mut archive = tar::Builder::new(tempfile::tempfile()?);
        for File { source, path, mode } in files {
            let file = std::fs::File::open(source)
                .with_context(|| format!("cannot read {}", source.display()))?;
            let mut header = tar::Header::new_gnu();
            header.set_size(file.metadata()?.len());
            header.set_mode(*mode as u32);
            header.set_uid(0);
            header.set_gid(0);
            header.set_mtime(1_000_000_000);
            archive.append_data(&mut header, path, file)?;
        }
        let mut archive = archive.into_inner()?;
        std::io::Seek::rewind(&mut archive)?;

        let (mut archive, mut stdin, mut buffer) = (
            tokio::fs::File::from_std(archive),
            ssh.stdin.take().context("ssh has no stdin")?,
            vec![0; 1 << 18],
        );
        while let len @ 1.. = archive.read(&mut buffer).await? {
            // If ssh has ended, it says why.
            if tokio::time::timeout(TIMEOUT, stdin.write_all(&buffer[..len]))
                .await
                .context("the copy has stalled")?
                .is_err()
            {
                break;
            }
            bar.inc(len as u64);
        }
        drop(stdin);
        finish(ssh).await.map(drop)
    }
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
