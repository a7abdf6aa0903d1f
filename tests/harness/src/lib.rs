//! Drives real processes for the tests and the benchmarks. It panics where a test should fail.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

pub mod http;
mod load;
mod process;
mod shopper;
mod site;

use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, Instant};

pub use load::Load;
pub use process::{Output, Process};
pub use rustix::process::Signal;
pub use shopper::Shopper;
pub use site::{Port, Site};

/// How long any condition may take to come true, on a machine that is busy with other tests.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// A binary of the workspace, built if it is out of date. Cargo does that only for a test's own package.
pub fn binary(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    let test = std::env::current_exe().unwrap();
    let dir = test.ancestors().nth(2).unwrap();
    BUILD.call_once(|| {
        if std::env::var_os("WEAVER_TEST_PREBUILT").is_some() {
            return;
        }
        let mut cargo = std::process::Command::new(env!("CARGO"));
        // With `--tests`, features are resolved as in `cargo test`, and so nothing is built twice.
        cargo.args(["build", "--quiet", "--bins", "--tests"]).args(dir.ends_with("release").then_some("--release"));
        // Build scripts that watch these would run again.
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(|n| n.starts_with("CARGO_PKG_") || n.starts_with("CARGO_MANIFEST_"))) {
            cargo.env_remove(name);
        }
        assert!(cargo.current_dir(root()).status().unwrap().success(), "cannot build the workspace");
    });
    dir.join(name)
}

/// Waits until `find` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut find: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = find() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10).max(start.elapsed() / 20));
    }
}

/// Waits until `holds` does.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Asserts that `text` holds each of `parts`, in that order.
#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    let mut rest = text;
    for part in parts {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("{part:?} is missing, or out of order, in:\n{text}")).1;
    }
}
