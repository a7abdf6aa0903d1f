//! What the deployers keep on this machine: a directory for each run, with its topology and logs.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};

use crate::app::release::slug;

/// A run keeps two files of this size: the one being written, and the one before it.
const FILE_BYTES: u64 = 16 << 20;
/// Past runs are forgotten, oldest first, beyond this much in all or this many.
const KEPT_BYTES: u64 = 128 << 20;
const KEPT_RUNS: usize = 100;
const LOGS: [&str; 2] = ["older.jsonl", "log.jsonl"];

/// The runs of one deployer.
pub(crate) struct Runs(PathBuf);

/// A run that is going on, for as long as this is kept.
pub(crate) struct Run {
    pub(crate) dir: PathBuf,
    _lock: File,
}

impl Runs {
    pub(crate) fn of(deployer: &str) -> Self {
        // No app's name starts with a dot.
        Self(weaver_topology::state_home().join(".runs").join(deployer))
    }

    pub(crate) fn begin(&self, app: &str) -> Result<Run> {
        let mut kept = 0;
        for (nth, dir) in self.all().iter().rev().filter(|dir| !is_running(dir)).enumerate() {
            kept += LOGS
                .iter()
                .filter_map(|log| Some(dir.join(log).metadata().ok()?.len()))
                .sum::<u64>();
            if kept > KEPT_BYTES || nth >= KEPT_RUNS {
                // Another run may be removing it too.
                let _ = std::fs::remove_dir_all(dir);
            }
        }
        let now = humantime::format_rfc3339_seconds(SystemTime::now())
            .to_string()
            .replace(['-', ':'], "");
        let dir = self.0.join(format!("{now}.{}.{}", std::process::id(), slug(app)));
        let begin = || -> std::io::Result<File> {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
            let lock = File::create(dir.join("lock"))?;
            lock.lock().map(|()| lock)
        };
        Ok(Run {
            _lock: begin()
                .with_context(|| format!("cannot use {}; set XDG_STATE_HOME", dir.display()))?,
            dir,
        })
    }

    /// Oldest first.
    fn all(&self) -> Vec<PathBuf> {
        let mut dirs: Vec<PathBuf> =
            self.0.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
        dirs.sort();
        dirs
    }

    fn of_app(&self, app: Option<&str>) -> impl Iterator<Item = PathBuf> {
        self.all().into_iter().filter(move |dir| {
            app.is_none_or(|app| dir.extension().is_some_and(|extension| *extension == *slug(app)))
        })
    }

    /// The topology of the one run that is going on; of several of one app, the newest.
    pub(crate) fn running(&self, app: Option<&str>) -> Result<PathBuf> {
        let running: Vec<PathBuf> = self.of_app(app).filter(|dir| is_running(dir)).collect();
        let mut apps: Vec<_> = running.iter().filter_map(|dir| dir.extension()?.to_str()).collect();
        apps.sort_unstable();
        apps.dedup();
        match running.last() {
            Some(newest) if apps.len() == 1 => Ok(newest.join("topology.toml")),
            Some(_) => {
                bail!("several apps are running; choose one with --app: {}", apps.join(", "))
            }
            None => bail!(
                "nothing is running; start it with `weaver {} deploy CONFIG`",
                self.0.file_name().unwrap_or_default().display()
            ),
        }
    }

    pub(crate) fn log_files(&self, app: Option<&str>) -> Vec<PathBuf> {
        self.of_app(app)
            .flat_map(|dir| LOGS.map(|log| dir.join(log)))
            .filter(|file| file.exists())
            .collect()
    }

    /// Removes the runs that have ended, and says how many.
    pub(crate) fn purge(&self, app: Option<&str>) -> Result<usize> {
        let ended: Vec<PathBuf> = self.of_app(app).filter(|dir| !is_running(dir)).collect();
        ended.iter().try_for_each(|dir| {
            std::fs::remove_dir_all(dir).with_context(|| format!("cannot remove {}", dir.display()))
        })?;
        Ok(ended.len())
    }
}

fn is_running(dir: &Path) -> bool {
    File::open(dir.join("lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

impl Drop for Run {
    fn drop(&mut self) {
        // Its keys are of no more use.
        let _ = std::fs::remove_dir_all(self.dir.join("pki"));
    }
}

/// The saved log of a run.
pub(crate) struct LogFile {
    dir: PathBuf,
    open: Option<(File, u64)>,
    has_failed: bool,
}

impl LogFile {
    pub(crate) fn new(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), open: None, has_failed: false }
    }

    pub(crate) fn append(&mut self, line: &str) {
        if let Err(error) = self.try_append(line)
            && !std::mem::replace(&mut self.has_failed, true)
        {
            note!("warning: cannot save the log in {}: {error}", self.dir.display());
        }
    }

    fn try_append(&mut self, line: &str) -> std::io::Result<()> {
        let [older, current] = LOGS.map(|log| self.dir.join(log));
        if self.open.take_if(|(_, written)| *written >= FILE_BYTES).is_some() {
            std::fs::rename(&current, older)?;
        }
        let (file, written) = match &mut self.open {
            Some(open) => open,
            closed => closed.insert((File::create(current)?, 0)),
        };
        *written += line.len() as u64 + 1;
        file.write_all(format!("{line}\n").as_bytes())
    }
}
