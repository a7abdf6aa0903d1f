//! Copies the state directory as it is at one instant, while the nodes serve.
//!
//! All files are copied while the app runs. It is then paused, and those that may have changed are copied
//! again. To a database, the result is what a power cut at that instant would have left.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use indicatif::HumanBytes;
use tempfile::TempDir;

use super::super::singletons::open_as_root;
use super::super::{Host, home};
use super::freeze::Frozen;

const ATTEMPTS: u32 = 5;
/// What the copy must leave free for the app.
const MARGIN: u64 = 128 << 20;
/// The deadline is looked at after this many bytes.
const CHUNK: u64 = 8 << 20;
/// A write changes a file's times as it begins, and those are coarse.
const SETTLED_SECS: i64 = 2;

pub(super) struct Snapshot {
    /// Holds the copies, by their numbers.
    dir: TempDir,
    /// It tells a later backup that the directory is in use.
    _lock: File,
    /// By their paths within the state directory.
    entries: BTreeMap<PathBuf, (Metadata, Option<PathBuf>)>,
    copies: BTreeMap<PathBuf, Copied>,
}

struct Copied {
    number: usize,
    /// That of the file before it was copied, unless it may have been changing.
    stamp: Option<Stamp>,
}

type Stamp = (u64, u64, u64, [i64; 2]);

fn stamp(file: &Metadata) -> Stamp {
    (file.dev(), file.ino(), file.len(), [file.ctime(), file.ctime_nsec()])
}

impl Host {
    pub(super) fn snapshot(&self, pause: Duration) -> Result<Snapshot> {
        let state = self.real_state_dir()?;
        let parent = state.parent().context("the state directory has no parent")?;
        let mut snapshot = Snapshot::within(parent, &format!(".{}.backup-", self.home.slug()))?;
        if !state.exists() {
            return Ok(snapshot);
        }
        let mut cause = String::new();
        for attempt in 0..ATTEMPTS {
            std::thread::sleep(attempt * Duration::from_secs(1));
            // Files come and go as long as the app runs, so only the errors of the second pass count.
            let _ = snapshot.list(&state, Path::new(""), None);
            snapshot.require_room()?;
            let _ = snapshot.copy(&state, &BTreeSet::new(), None);
            let deadline = Instant::now() + pause;
            let Some(frozen) = Frozen::by(deadline, &self.names) else {
                cause = "its processes do not stop".to_owned();
                continue;
            };
            let listed = snapshot.list(&state, Path::new(""), Some(deadline));
            match listed
                .and_then(|()| snapshot.copy(&state, &frozen.mapped_inodes(), Some(deadline)))
            {
                Ok(()) => return Ok(snapshot),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    cause = "too much of it changes".to_owned()
                }
                Err(error) => return Err(error).context("cannot copy the state directory"),
            }
        }
        bail!(
            "the state cannot be copied in a pause of {pause:?}, since {cause}; try at a quieter time, or pass --stop"
        )
    }
}

fn require_time(deadline: Option<Instant>) -> io::Result<()> {
    if deadline.is_some_and(|deadline| Instant::now() > deadline) {
        Err(io::ErrorKind::TimedOut.into())
    } else {
        Ok(())
    }
}

/// Of Weaver's own files, only the schedules' records are worth keeping.
fn is_wanted(path: &Path) -> bool {
    let is_record =
        path.to_str().is_some_and(|name| name.starts_with(".schedule-") && name.ends_with(".json"));
    is_record || !weaver_topology::is_weavers(path.as_os_str())
}

impl Snapshot {
    fn within(parent: &Path, prefix: &str) -> Result<Self> {
        let is_earlier = |dir: &PathBuf| {
            dir.file_name().is_some_and(|name| name.to_string_lossy().starts_with(prefix))
        };
        for earlier in home::entries(parent).into_iter().filter(is_earlier) {
            if File::open(&earlier)?.try_lock().is_ok() {
                home::remove(&earlier)?;
            }
        }
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        let dir =
            tempfile::Builder::new().prefix(prefix).permissions(private).tempdir_in(parent)?;
        let lock = File::open(&dir)?;
        lock.lock()?;
        Ok(Self { dir, _lock: lock, entries: BTreeMap::new(), copies: BTreeMap::new() })
    }

    /// Finds what is below `within`. Sockets and pipes hold no data, and are left out.
    fn list(&mut self, state: &Path, within: &Path, deadline: Option<Instant>) -> io::Result<()> {
        if within == "" {
            self.entries.clear();
        }
        for entry in state.join(within).read_dir()? {
            require_time(deadline)?;
            let entry = entry?;
            let path = within.join(entry.file_name());
            let file = entry.metadata()?;
            if is_wanted(&path) && (file.is_file() || file.is_dir() || file.is_symlink()) {
                if file.is_dir() {
                    self.list(state, &path, deadline)?;
                }
                let target = file.is_symlink().then(|| entry.path().read_link()).transpose()?;
                self.entries.insert(path, (file, target));
            }
        }
        Ok(())
    }

    fn files(&self) -> impl Iterator<Item = (&PathBuf, &Metadata)> {
        self.entries.iter().map(|(path, (file, _))| (path, file)).filter(|(_, file)| file.is_file())
    }

    fn require_room(&self) -> Result<()> {
        let uncopied = self.files().filter(|(path, _)| !self.copies.contains_key(*path));
        let needed = uncopied.map(|(_, file)| file.len()).sum::<u64>() + MARGIN;
        let disk = rustix::fs::statvfs(self.dir.path())?;
        let free = disk.f_bavail * disk.f_frsize;
        ensure!(
            needed <= free,
            "the copy needs {} on this host's disk, which has {}",
            HumanBytes(needed),
            HumanBytes(free)
        );
        Ok(())
    }

    /// Copies each listed file that may have changed since its last copy.
    fn copy(
        &mut self,
        state: &Path,
        mapped: &BTreeSet<u64>,
        deadline: Option<Instant>,
    ) -> io::Result<()> {
        let is_stale = |(path, file): &(&PathBuf, &Metadata)| {
            mapped.contains(&file.ino())
                || self.copies.get(*path).is_none_or(|copy| copy.stamp != Some(stamp(file)))
        };
        for path in Vec::from_iter(self.files().filter(is_stale).map(|(path, _)| path.clone())) {
            let Some(source) = open_as_root(&state.join(&path)) else {
                match deadline {
                    Some(_) => {
                        return Err(io::Error::other(format!("cannot open {}", path.display())));
                    }
                    None => continue,
                }
            };
            let before = source.metadata()?;
            let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
            let number = self.copies.len();
            let copy = self.copies.entry(path).or_insert(Copied { number, stamp: None });
            copy.stamp = None;
            // Writing over the earlier copy is quicker than making a new one.
            let mut options = File::options();
            let mut to = options
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.dir.path().join(copy.number.to_string()))?;
            let mut left = before.len();
            while let copied @ 1.. = io::copy(&mut (&source).take(left.min(CHUNK)), &mut to)? {
                left -= copied;
                require_time(deadline)?;
            }
            to.set_len(before.len())?;
            copy.stamp = (before.ctime() + SETTLED_SECS <= now).then(|| stamp(&before));
        }
        Ok(())
    }

    /// Writes it as a tar archive.
    pub(super) fn write(&self, to: impl Write) -> io::Result<()> {
        let mut archive = tar::Builder::new(to);
        for (path, (file, target)) in &self.entries {
            let mut header = tar::Header::new_gnu();
            header.set_metadata(file);
            match (target, self.copies.get(path).filter(|_| file.is_file())) {
                (Some(target), _) => archive.append_link(&mut header, path, target)?,
                (None, Some(copy)) => {
                    let copy = File::open(self.dir.path().join(copy.number.to_string()))?;
                    header.set_size(copy.metadata()?.len());
                    archive.append_data(&mut header, path, copy)?;
                }
                (None, None) => archive.append_data(&mut header, path, io::empty())?,
            }
        }
        archive.finish()
    }
}
