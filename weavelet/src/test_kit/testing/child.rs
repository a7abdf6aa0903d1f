//! A component in a process of its own: the test's binary, run again.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::JoinHandle;
use weavelet_wire::operator::telemetry::{Level, LogEntry};
use weaver_topology::ComponentId;
use weaver_topology::launch::{Addresses, READY_PREFIX};

use super::{Blueprint, Built, TestRun};
use crate::process::{self, Options, Prepared};
use crate::telemetry::logs::{self, Sink};
use crate::{App, Error, Result};

const VARIABLE: &str = "WEAVER_TEST_NODE";

/// What a child is to be. Components are named, since fakes may number them differently there.
#[derive(Clone, Serialize, Deserialize)]
struct Assignment {
    parent: u32,
    config: Vec<String>,
    fakes: Vec<String>,
    state_dir: PathBuf,
    component: String,
    peers: BTreeMap<String, SocketAddr>,
}

pub(super) struct Launcher {
    args: Vec<OsString>,
    logs: Arc<Sink>,
    assignment: Assignment,
}

/// Dropping it kills the process. If the test is killed, the process sees its stdin close.
pub(super) struct Child {
    process: tokio::process::Child,
    /// Ends with the process, giving the last error that it logged.
    last_error: JoinHandle<Option<String>>,
}

impl Launcher {
    pub(super) fn new(test_run: &TestRun, blueprint: &Blueprint, state_dir: &Path) -> Self {
        let assignment = Assignment {
            parent: std::process::id(),
            config: blueprint.config.clone(),
            fakes: blueprint.fakes(),
            state_dir: state_dir.to_owned(),
            component: String::new(),
            peers: BTreeMap::new(),
        };
        Self { args: test_run.args.clone(), logs: Arc::clone(&test_run.logs), assignment }
    }

    /// Returns once the component has started, with the addresses of its node.
    pub(super) async fn spawn(
        &self,
        built: &Built,
        id: ComponentId,
        peers: &BTreeMap<ComponentId, SocketAddr>,
    ) -> Result<(Child, Addresses)> {
        let name = |id: ComponentId| built.assembly.manifest.components[id].name.clone();
        let peers = peers.iter().map(|(&id, &address)| (name(id), address)).collect();
        let assignment = Assignment { component: name(id), peers, ..self.assignment.clone() };
        let mut process = tokio::process::Command::new(std::env::current_exe()?)
            .args(&self.args)
            .env(VARIABLE, serde_json::to_string(&assignment)?)
            .env("WEAVER_LOG_FORMAT", "json")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (stdout, stderr) =
            process.stdout.take().zip(process.stderr.take()).ok_or("the child has no pipes")?;
        let child =
            Child { process, last_error: tokio::spawn(capture(stderr, Arc::clone(&self.logs))) };

        let mut stdout = BufReader::new(stdout).lines();
        while let Some(line) = stdout.next_line().await? {
            if let Some((_, addresses)) = line.split_once(READY_PREFIX) {
                tokio::spawn(async move {
                    tokio::io::copy(&mut stdout.into_inner(), &mut tokio::io::sink()).await
                });
                return Ok((child, serde_json::from_str(addresses)?));
            }
        }
        child.stop().await?;
        Err(Error::msg(format_args!(
            "the process of `{}` ended before it had started",
            assignment.component
        )))
    }
}

async fn capture(stderr: tokio::process::ChildStderr, logs: Arc<Sink>) -> Option<String> {
    let mut lines = BufReader::new(stderr).split(b'\n');
    let mut last_error = None;
    while let Ok(Some(line)) = lines.next_segment().await {
        match serde_json::from_slice::<LogEntry>(&line) {
            Ok(entry) => {
                last_error =
                    (entry.level == Level::Error).then(|| entry.msg.clone()).or(last_error);
                logs.push(entry);
            }
            Err(_) => eprintln!("{}", String::from_utf8_lossy(&line)),
        }
    }
    last_error
}

impl Child {
    pub(super) async fn stop(mut self) -> Result<()> {
        // Waiting closes its stdin, and the node bounds its own stop.
        let status = self.process.wait().await?;
        let last_error =
            tokio::time::timeout(std::time::Duration::from_secs(1), self.last_error).await;
        if status.success() {
            return Ok(());
        }
        Err(Error::msg(
            last_error
                .ok()
                .and_then(|task| task.ok()?)
                .unwrap_or_else(|| format!("a node ended with {status}")),
        ))
    }
}

/// In a child, runs its node and exits. Elsewhere, gives the app back.
pub(super) fn become_node_if_asked(app: App) -> App {
    let assignment = std::env::var(VARIABLE)
        .ok()
        .and_then(|json| serde_json::from_str::<Assignment>(&json).ok());
    let Some(assignment) = assignment else { return app };
    // With the test gone, the harness must not go on to run it here.
    let is_wanted = assignment.parent == std::os::unix::process::parent_id();
    let code = if is_wanted {
        run(app, assignment).map_err(|error| eprintln!("{error}"))
    } else {
        Err(())
    };
    std::process::exit(i32::from(code != Ok(ExitCode::SUCCESS)))
}

fn run(app: App, assignment: Assignment) -> Result<ExitCode> {
    let mut blueprint = Blueprint { app, config: assignment.config };
    assignment.fakes.iter().for_each(|name| blueprint.assume_fake(name));
    let built = blueprint.build()?;
    let find = |name: &str| built.assembly.manifest.find(name);
    let peers = assignment
        .peers
        .iter()
        .filter_map(|(name, &address)| Some((find(name).ok()?, address)))
        .collect();
    let plan = built.plan_apart(Some(find(&assignment.component)?), &peers);
    let options = Options::plain(
        &built.assembly,
        &built.settings,
        plan,
        &assignment.state_dir,
        &logs::process_sink(),
    );
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    Ok(runtime.block_on(process::run(Prepared { options, supervised: true, task: None })))
}
