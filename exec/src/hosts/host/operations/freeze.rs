//! Pauses every process of the app on this host, so that its files stand still.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::super::home::entries;
use crate::hosts::units::Names;

/// Dropping it lets them go on. If this process is killed first, systemd's watchdog restarts the nodes.
pub(super) struct Frozen(BTreeSet<i32>);

impl Frozen {
    /// `None` if they have not all stopped by `deadline`, as one that is syncing a file may not.
    pub(super) fn by(deadline: Instant, names: &Names) -> Option<Self> {
        let mut frozen = Self(BTreeSet::new());
        while Instant::now() < deadline {
            // One that is still running may yet start another.
            let have_stopped = frozen.0.iter().all(|&pid| has_stopped(pid));
            let new = Vec::from_iter(processes(names).filter(|&pid| frozen.0.insert(pid)));
            if have_stopped && new.is_empty() {
                return Some(frozen);
            }
            new.into_iter().for_each(|pid| signal(pid, Signal::STOP));
            std::thread::sleep(Duration::from_millis(1));
        }
        None
    }

    /// The inodes of the files that they can change through memory, which leaves no trace in a file's times.
    pub(super) fn mapped_inodes(&self) -> BTreeSet<u64> {
        let inode = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [_, modes, _, _, inode, ..] if modes.contains('w') && modes.ends_with('s') => {
                inode.parse().ok()
            }
            _ => None,
        };
        let of_process =
            |&pid: &i32| Vec::from_iter(read(&dir(pid).join("maps")).lines().filter_map(inode));
        self.0.iter().flat_map(of_process).collect()
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        self.0.iter().for_each(|&pid| signal(pid, Signal::CONT));
    }
}

fn processes(names: &Names) -> impl Iterator<Item = i32> {
    let all = Path::new("/proc").read_dir().into_iter().flatten().flatten();
    let pids = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| {
        read(&dir(pid).join("cgroup")).split(['/', '\n']).any(|unit| names.owns(unit))
    })
}

/// A process that has gone counts as stopped.
fn has_stopped(pid: i32) -> bool {
    entries(&dir(pid).join("task")).iter().all(|thread| {
        let stat = read(&thread.join("stat"));
        stat.rsplit_once(") ").is_none_or(|(_, state)| state.starts_with(['T', 't', 'Z', 'X']))
    })
}

fn signal(pid: i32, signal: Signal) {
    // It fails only for a process that has gone.
    let _ = Pid::from_raw(pid).map(|pid| kill_process(pid, signal));
}

fn dir(pid: i32) -> PathBuf {
    Path::new("/proc").join(pid.to_string())
}

fn read(path: &Path) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}
