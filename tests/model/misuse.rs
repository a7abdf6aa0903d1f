//! What the compiler says to those who misuse the macros.

use std::path::Path;
use std::process::Command;

use harness::{Output, Process, Site};

/// The compiler whose output the snapshots hold.
const SNAPSHOT_RUST: &str = "rustc 1.95.";
/// Set for a second run of the test, which compiles the cases in that directory.
const CASES: &str = "WEAVER_TEST_MISUSE_CASES";

/// Weaver's own messages. All the rest is the compiler's, and changes from version to version.
fn own_messages(stderr: &str) -> Vec<&str> {
    let prefixes = ["error: ", "error[E0277]: "];
    stderr.lines().filter_map(|line| prefixes.iter().find_map(|p| line.strip_prefix(p))).collect()
}

#[test]
fn misuse_is_a_compile_error_that_says_what_to_write() {
    if let Some(dir) = std::env::var_os(CASES) {
        return trybuild::TestCases::new().compile_fail(Path::new(&dir).join("*.rs"));
    }
    let rustc = std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into());
    if Output::of(Command::new(rustc).arg("--version")).ok().starts_with(SNAPSHOT_RUST) {
        return trybuild::TestCases::new().compile_fail("model/fail/*.rs");
    }

    // With another compiler, trybuild writes fresh snapshots beside copies of the cases.
    let (site, snapshots) = (Site::empty(), harness::root().join("tests/model/fail"));
    let cases: Vec<_> =
        snapshots.read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    let (outputs, sources): (Vec<_>, Vec<_>) =
        cases.iter().map(|name| name.to_str().unwrap()).partition(|name| name.ends_with(".stderr"));
    for name in sources {
        std::fs::copy(snapshots.join(name), site.path(name)).unwrap();
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    again.arg(module_path!().trim_start_matches("model::")).env(CASES, site.path(""));
    Process::spawn(again.env("TRYBUILD", "overwrite")).wait_up_to(30 * harness::PATIENCE).ok();
    for name in outputs {
        let (expected, found) =
            (std::fs::read_to_string(snapshots.join(name)).unwrap(), site.read(name));
        for message in own_messages(&expected) {
            // Compilers differ in how much of a type's path they show.
            let words: Vec<&str> = message.split('`').step_by(2).collect();
            harness::assert_has(&found, &words);
        }
    }
}
