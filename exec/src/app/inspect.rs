//! Runs an app just far enough to have it describe itself.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use weaver_topology::launch::{INSPECTION_PREFIX, Inspection};
use weaver_topology::{Manifest, Problem, Report};

use super::App;

const TIMEOUT: Duration = Duration::from_secs(20);
const HELP: &str =
    "`main` must reach `App::run` soon, and on any machine; leave all else to the components";

impl App {
    /// Adds the app's own findings to `report`.
    pub(crate) fn inspect(&self, check_secrets: bool, report: &mut Report) -> Option<Manifest> {
        let asked = crate::runtime::block_on(async {
            let late = || {
                Problem::error(
                    format!("{} did not describe itself in {TIMEOUT:?}", self.binary.display()),
                    HELP,
                )
            };
            Ok(tokio::time::timeout(TIMEOUT, self.ask(check_secrets))
                .await
                .unwrap_or_else(|_| Err(late())))
        });
        let asked =
            asked.unwrap_or_else(|error| Err(Problem::error(error.to_string(), "try again")));
        let inspection = asked.map_err(|problem| report.add(problem)).ok()?;
        report.absorb(inspection.report);
        Some(inspection.manifest)
    }

    async fn ask(&self, check_secrets: bool) -> Result<Inspection, Problem> {
        let command = self
            .command(None, check_secrets)
            .map_err(|error| Problem::error(error.to_string(), "use paths in UTF-8"))?;
        let mut command = tokio::process::Command::from(command);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .env_remove("NOTIFY_SOCKET");
        let mut child = command.spawn().map_err(|error| self.cannot_start(&error))?;
        if let Some(stdout) = child.stdout.take() {
            let mut lines = BufReader::new(stdout.take(64 << 20)).split(b'\n');
            while let Ok(Some(line)) = lines.next_segment().await {
                let json = line.strip_prefix(INSPECTION_PREFIX.as_bytes());
                if let Some(inspection) = json.and_then(|json| serde_json::from_slice(json).ok()) {
                    let _ = child.wait().await;
                    return Ok(inspection);
                }
            }
        }
        let status = child.wait().await.map_err(|error| self.cannot_start(&error))?;
        Err(Problem::error(
            format!("{} ended ({status}) before it described itself", self.binary.display()),
            HELP,
        ))
    }
}
