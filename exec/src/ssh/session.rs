//! A shell on a host, which takes one script or file after another over one connection.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::sync::SemaphorePermit;
use tokio::task::JoinHandle;
use weaver_topology::SshHost;

use crate::app::release::{self, File};
use crate::base::file::Mode;
use crate::base::shell::quote;

/// How long a short script may take, or a copy may stand still.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);

/// The line that ends each script's output.
const END: &str = "weaver-end-of-output";
const MAX_OUTPUT: u64 = 16 << 20;
const MAX_COMPLAINT: u64 = 8 << 10;

/// A file that goes into a directory of the host, under its own name.
#[derive(serde::Serialize)]
pub(crate) struct Upload {
    pub(crate) source: PathBuf,
    pub(crate) dir: PathBuf,
    /// In octal.
    pub(crate) mode: String,
    /// The file's contents, if they must stay off this machine's disk. `source` then only gives its name.
    #[serde(skip)]
    pub(crate) contents: Option<Vec<u8>>,
}

impl Upload {
    /// `files` in one private archive, which is written to `source` unless one is the output of a command.
    pub(crate) fn of_archive(files: &[File], source: PathBuf, dir: PathBuf) -> Result<Self> {
        let mut contents = None;
        if files.iter().any(File::is_output) {
            contents = Some(release::archive(files, Vec::new())?);
        } else {
            let file = std::fs::File::create(&source);
            release::archive(
                files,
                file.with_context(|| format!("cannot write {}", source.display()))?,
            )?;
        }
        Ok(Self { source, dir, mode: Mode::Private.octal(), contents })
    }
}

pub(crate) struct Session {
    host: SshHost,
    /// Dropping it ends ssh.
    ssh: Child,
    stdin: ChildStdin,
    stdout: BufReader<ChildStdout>,
    /// The beginning of what ssh, `sudo` and the shell write to stderr.
    complaint: JoinHandle<String>,
    /// Held until the host has first answered.
    login: Option<SemaphorePermit<'static>>,
}

impl Session {
    pub(crate) async fn as_root(host: &SshHost) -> Result<Self> {
        Self::open(host, &super::as_root("")).await
    }

    pub(crate) async fn as_user(host: &SshHost) -> Result<Self> {
        Self::open(host, "exec sh").await
    }

    async fn open(host: &SshHost, shell: &str) -> Result<Self> {
        let login = super::LOGINS.acquire().await?;
        let mut ssh = super::command(host, shell);
        // In a group of its own it outlasts a Ctrl-C, after which the run still has work to do.
        ssh.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut ssh = tokio::process::Command::from(ssh)
            .kill_on_drop(true)
            .spawn()
            .context("cannot run ssh")?;
        let (Some(stdin), Some(stdout), Some(mut stderr)) =
            (ssh.stdin.take(), ssh.stdout.take(), ssh.stderr.take())
        else {
            bail!("ssh has no pipes");
        };
        let complaint = tokio::spawn(async move {
            // Whatever has been read when either fails is all there is to tell.
            let mut text = Vec::new();
            let _ = (&mut stderr).take(MAX_COMPLAINT).read_to_end(&mut text).await;
            let _ = tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await;
            String::from_utf8_lossy(&text).trim().to_owned()
        });
        Ok(Self {
            host: host.clone(),
            ssh,
            stdin,
            stdout: BufReader::new(stdout),
            complaint,
            login: Some(login),
        })
    }

    /// Returns the script's output. After an error, the session is of no more use.
    pub(crate) async fn run(&mut self, script: &str, timeout: Duration) -> Result<String> {
        self.write(&format!("{{\n{script}\n}} </dev/null; printf '\\n{END}\\n'\n"), timeout)
            .await?;
        self.read(timeout).await
    }

    pub(crate) async fn upload(
        &mut self,
        Upload { source, dir, mode, contents }: &Upload,
        bars: &MultiProgress,
    ) -> Result<()> {
        let (size, file): (u64, Box<dyn AsyncRead + Unpin>) = match contents {
            Some(bytes) => (bytes.len() as u64, Box::new(&bytes[..])),
            None => {
                let file = tokio::fs::File::open(source).await;
                let file = file.with_context(|| format!("cannot read {}", source.display()))?;
                (file.metadata().await?.len(), Box::new(file))
            }
        };
        let path = quote(&dir.join(source.file_name().unwrap_or_default()).to_string_lossy());
        // The shell reads ahead, so the file follows only once the shell has said that it has read
        // this line. If anything fails, the shell ends, and never takes the file for commands.
        let script = format!(
            "(umask 022 && mkdir -p {dir} && umask 077 && printf '\\n{END}\\n' && head -c {size} >{path}.$$ \
             && [ $(wc -c <{path}.$$) -eq {size} ] && chmod {mode} {path}.$$ && mv {path}.$$ {path}) \
             || {{ rm -f {path}.$$; exit 1; }}; printf '\\n{END}\\n'\n",
            dir = quote(&dir.to_string_lossy()),
        );
        self.write(&script, TIMEOUT).await?;
        self.read(TIMEOUT).await?;
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes}")?;
        let bar =
            bars.add(ProgressBar::new(size).with_style(style).with_prefix(self.host.to_string()));
        let mut file = file.take(size);
        let mut buffer = vec![0; 1 << 18];
        while let len @ 1.. = file.read(&mut buffer).await? {
            let written = tokio::time::timeout(TIMEOUT, self.stdin.write_all(&buffer[..len])).await;
            // If ssh has ended, the next read finds out why.
            if written.context("the copy has stalled")?.is_err() {
                break;
            }
            bar.inc(len as u64);
        }
        bar.finish_and_clear();
        self.read(TIMEOUT).await.map(drop)
    }

    /// After an error: whether the host was reached, and has ended the session itself.
    pub(crate) async fn was_ended_by_host(&mut self) -> bool {
        let ended = tokio::time::timeout(Duration::from_secs(1), self.ssh.wait()).await;
        matches!(ended, Ok(Ok(status)) if status.code().is_some_and(|code| code != super::FAILED))
    }

    async fn write(&mut self, text: &str, timeout: Duration) -> Result<()> {
        // If ssh has ended, the next read finds out why.
        let written = tokio::time::timeout(timeout, self.stdin.write_all(text.as_bytes())).await;
        written.map(drop).map_err(|_| silence(timeout))
    }

    async fn read(&mut self, timeout: Duration) -> Result<String> {
        let read = async {
            let mut output = Vec::new();
            let end = format!("\n{END}\n");
            let mut stdout = (&mut self.stdout).take(MAX_OUTPUT);
            while stdout.read_until(b'\n', &mut output).await? > 0 {
                if let Some(output) = output.strip_suffix(end.as_bytes()) {
                    return Ok(String::from_utf8_lossy(output).into_owned());
                }
            }
            // A shared ssh connection may keep stderr open.
            match tokio::time::timeout(Duration::from_secs(2), &mut self.complaint).await {
                Ok(Ok(complaint)) if !complaint.is_empty() => bail!(complaint),
                _ => bail!("the connection has ended"),
            }
        };
        let output = tokio::time::timeout(timeout, read).await;
        self.login = None;
        output.map_err(|_| silence(timeout))?
    }
}

fn silence(timeout: Duration) -> anyhow::Error {
    anyhow::anyhow!("it has not answered in {timeout:?}")
}
