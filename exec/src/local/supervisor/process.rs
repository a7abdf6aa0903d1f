//! One node's process, from its start to its end.

use std::cell::RefCell;
use std::os::unix::process::CommandExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::ChildStdin;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use weaver_topology::launch::{Addresses, READY_PREFIX};

use super::Console;

/// A longer line is shown in pieces.
const MAX_LINE: u64 = 1 << 20;

pub(crate) const LOGGED_IN: &str = "weaver-logged-in";

/// One replica of a node, or a task.
pub(crate) struct Supervised<'a> {
    pub(crate) label: String,
    pub(crate) remote: Option<Remote<'a>>,
    /// Its listeners that serve TLS.
    pub(crate) secure: Vec<String>,
    /// Nodes with lower numbers are stopped first.
    pub(crate) order: usize,
    pub(crate) command: Box<dyn Fn() -> Result<std::process::Command> + 'a>,
}

/// The machine that a command logs in to. The command prints [`LOGGED_IN`] once it has.
pub(crate) struct Remote<'a> {
    pub(crate) host: String,
    /// For the logins that may be under way there at once.
    pub(crate) logins: &'a Semaphore,
}

/// Kills a process group when it is dropped, so that what a node has started goes with it.
struct ProcessGroup(Option<Pid>);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // Usually nothing is left of it.
        self.0.map(|leader| kill_process_group(leader, Signal::KILL));
    }
}

impl Supervised<'_> {
    /// Runs the process until it ends, which `stop` asks of it. Dropping the future kills it.
    pub(super) async fn run(
        &self,
        console: &Console,
        stop: &CancellationToken,
        ready: impl Fn(Addresses),
    ) -> Result<ExitStatus> {
        let login = match &self.remote {
            Some(remote) => RefCell::new(Some(remote.logins.acquire().await?)),
            None => RefCell::default(),
        };
        let mut command = (self.command)()?;
        // In a group of its own, it does not see the terminal's Ctrl-C, and can be stopped in turn.
        command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let program = command.get_program().display().to_string();
        let mut child = tokio::process::Command::from(command)
            .spawn()
            .with_context(|| format!("cannot run {program}"))?;
        let group = ProcessGroup(child.id().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)));

        let stdout = each_line(child.stdout.take(), |line| {
            match line
                .split_once(READY_PREFIX)
                .and_then(|(_, json)| serde_json::from_str(json).ok())
            {
                Some(addresses) => ready(addresses),
                None if line.ends_with(LOGGED_IN) && login.take().is_some() => {}
                None => console.stdout(&self.label, line),
            }
        });
        let stderr = each_line(child.stderr.take(), |line| console.stderr(&self.label, line));
        let keep_alive = stop.run_until_cancelled(hold(child.stdin.take(), self.remote.is_some()));
        let mut output = std::pin::pin!(async { tokio::join!(stdout, stderr) });
        let mut exit = std::pin::pin!(async {
            tokio::select! {
                status = child.wait() => status,
                never = async { keep_alive.await; std::future::pending().await } => never,
            }
        });
        let status = tokio::select! {
            _ = &mut output => exit.await,
            status = &mut exit => {
                drop(group);
                // A daemon that the app started may hold the pipes for ever.
                let _ = tokio::time::timeout(Duration::from_secs(1), output).await;
                status
            }
        };
        Ok(status?)
    }
}

/// Keeps stdin open, which keeps the node running. Over ssh that takes a heartbeat.
async fn hold(mut stdin: Option<ChildStdin>, heartbeat: bool) {
    while let Some(stdin) = stdin.as_mut().filter(|_| heartbeat) {
        let _ = stdin.write_all(b"\n").await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    std::future::pending().await
}

async fn each_line(pipe: Option<impl AsyncRead + Unpin>, handle: impl Fn(&str)) {
    let Some(mut pipe) = pipe.map(BufReader::new) else { return };
    let mut line = Vec::new();
    while let Ok(1..) = (&mut pipe).take(MAX_LINE).read_until(b'\n', &mut line).await {
        handle(String::from_utf8_lossy(&line).trim_end_matches(['\n', '\r']));
        line.clear();
    }
}
