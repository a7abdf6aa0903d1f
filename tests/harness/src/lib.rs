//! Drives real processes for the tests and the benchmarks. It panics where a test should fail.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

pub mod http;
pub mod https;
mod load;
pub mod manual;
mod pebble;
mod postgres;
mod process;
mod relay;
mod shopper;
mod site;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Once;
use std::time::{Duration, Instant};

pub use load::{Clients, Load};
pub use pebble::Pebble;
pub use postgres::Postgres;
pub use process::{Output, Process, cpu_of, kibibytes_of};
pub use relay::{Line, Relay};
pub use rustix::process::Signal;
pub use shopper::Shopper;
pub use site::{Port, Site};

/// How long any condition may take to come true, on a machine that is busy with other tests.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The root of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// Where this program's own build has put its binaries.
fn target_dir() -> PathBuf {
    let program = std::env::current_exe().unwrap();
    program.ancestors().skip(1).find(|dir| !dir.ends_with("deps")).unwrap().to_owned()
}

/// `cargo`, in the root of the repository.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    // Build scripts that watch these would run again.
    let is_own = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_own)) {
        cargo.env_remove(name);
    }
    cargo.current_dir(root());
    cargo
}

/// Runs `cargo build` with this program's profile, the first time that it is called.
/// `WEAVER_TEST_PREBUILT` says that this has been done.
pub fn build(what: &[&str]) {
    static BUILD: Once = Once::new();
    BUILD.call_once(|| {
        if std::env::var_os("WEAVER_TEST_PREBUILT").is_none() {
            let profile = target_dir().ends_with("release").then_some("--release");
            let built = cargo().args(["build", "--quiet"]).args(what).args(profile).status();
            assert!(built.unwrap().success(), "cannot build the workspace");
        }
    });
}

/// A binary of the workspace, built if it is out of date. Cargo does that only for a test's own package.
pub fn binary(name: &str) -> PathBuf {
    // With `--tests`, features are resolved as in `cargo test`, and so nothing is built twice.
    build(&["--bins", "--tests"]);
    target_dir().join(name)
}

/// A path within the build of the released commit, such as `bin/weaver` or `tree/ansible`.
pub fn released(path: &str) -> PathBuf {
    let dir = std::env::var_os("WEAVER_TEST_RELEASED");
    Path::new(&dir.expect("run this with tests/released/run or tests/lab/run")).join(path)
}

/// A file below `examples/`, with its ports as [`Site::write`] takes them.
pub fn shipped(path: &str) -> String {
    let text = std::fs::read_to_string(root().join("examples").join(path))
        .unwrap()
        .replace(":8000", ":<web>");
    (9000..9200)
        .fold(text, |text, port| text.replace(&format!(":{port}\""), &format!(":<{port}>\"")))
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
        rest = rest
            .split_once(part)
            .unwrap_or_else(|| panic!("{part:?} is missing, or out of order, in:\n{text}"))
            .1;
    }
}
