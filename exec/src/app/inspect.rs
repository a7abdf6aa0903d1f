//! Runs an app just far enough to have it describe itself.

use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use weaver_topology::launch::{INSPECTION_PREFIX, Inspection};
use weaver_topology::settings::Shown;
use weaver_topology::{Manifest, Problem, Report, credential};

use super::{App, Check, Flaw};

const TIMEOUT: Duration = Duration::from_secs(20);
/// How long a linker or `cp` may keep the binary open, so that it cannot be run.
const MAX_BUSY: Duration = Duration::from_secs(15);
/// From a range that systemd gives to nobody. Other programs run as the user `nobody`.
const NOBODY: u32 = 61_000;
const HELP: &str = "`main` must reach `App::run` soon, and on any machine; if it needs flags or variables first, begin it with `let app = app().describe_if_asked();`";

impl App {
    /// Adds the app's own findings to `report`.
    pub(crate) fn inspect(
        &self,
        check: &Check<'_>,
        report: &mut Report,
    ) -> Option<(Manifest, Vec<Shown>)> {
        let command = self.command(None, check.private_files, report)?;
        let asked = crate::base::runtime::block_on(async {
            let late = || {
                Problem::error(
                    format!("{} did not describe itself in {TIMEOUT:?}", self.binary.display()),
                    HELP,
                )
            };
            Ok(tokio::time::timeout(TIMEOUT, self.ask(command, check))
                .await
                .unwrap_or_else(|_| Err(late())))
        });
        let asked =
            asked.unwrap_or_else(|error| Err(Problem::error(error.to_string(), "try again")));
        let inspection = asked.map_err(|problem| report.add(problem)).ok()?;
        report.absorb(inspection.report);
        Some((inspection.manifest, inspection.settings))
    }

    /// Has `command` run as [`NOBODY`]. The directory holds that user's copies of the settings.
    fn drop_privileges(&self, command: &mut Command) -> std::io::Result<TempDir> {
        let dir = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in("/run")?;
        std::fs::write(dir.path().join(credential::CONFIG), self.config.text())?;
        for (file, text) in self.layers.files.iter().zip(self.config.layers()) {
            std::fs::write(dir.path().join(&file.credential), text)?;
        }
        std::os::unix::fs::chown(&dir, Some(NOBODY), Some(NOBODY))?;
        command
            .uid(NOBODY)
            .gid(NOBODY)
            .current_dir(self.config.dir())
            .env("CREDENTIALS_DIRECTORY", dir.path());
        Ok(dir)
    }

    async fn ask(&self, mut command: Command, check: &Check<'_>) -> Result<Inspection, Problem> {
        let credentials =
            check.unprivileged.then(|| self.drop_privileges(&mut command)).transpose();
        let _credentials = credentials.map_err(|error| self.cannot_start(&error))?;
        let mut command = tokio::process::Command::from(command);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .env_remove("NOTIFY_SOCKET");
        let mut spawned = command.spawn();
        let is_busy = |error: &std::io::Error| error.kind() == ErrorKind::ExecutableFileBusy;
        if spawned.as_ref().is_err_and(is_busy) {
            note!("{} is still being written; waiting for that", self.binary.display());
        }
        let began = Instant::now();
        while spawned.as_ref().is_err_and(is_busy) && began.elapsed() < MAX_BUSY {
            tokio::time::sleep(Duration::from_millis(100)).await;
            spawned = command.spawn();
        }
        let mut child = spawned.map_err(|error| self.cannot_start(&error))?;
        if let Some(stdout) = child.stdout.take() {
            let mut lines = BufReader::new(stdout.take(64 << 20)).split(b'\n');
            while let Ok(Some(line)) = lines.next_segment().await {
                if let Some(json) = line.strip_prefix(INSPECTION_PREFIX.as_bytes()) {
                    let _ = child.wait().await;
                    return serde_json::from_slice(json).map_err(|_| {
                        let (cause, remedy) = Flaw::Version(0).explain(&self.binary);
                        Problem::error(cause, remedy)
                    });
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
