//! The shape of the source: which module may use which.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod imports;

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use harness::{Output, Site};
use imports::Import;

/// For each crate, its modules from the bottom up. Modules that stand side by side may not use each other.
const LAYERS: [(&str, &str); 3] = [
    ("weavelet/wire/src/lib.rs", "os, codec, transport, peer, operator"),
    (
        "weavelet/src/lib.rs",
        "base, telemetry, policy, call, listener, component, app, node, network, process, test_kit, __private",
    ),
    (
        "exec/src/main.rs",
        "base, app, ssh kubectl, fleet, gate, local hosts kube, commands, cli, main",
    ),
];

/// The root file of each crate in the workspace, tests too.
fn crate_roots() -> Vec<PathBuf> {
    let metadata = Output::of(harness::cargo().args(["metadata", "--no-deps", "--offline"])).ok();
    let metadata: serde_json::Value = serde_json::from_str(&metadata).unwrap();
    let packages = metadata["packages"].as_array().unwrap();
    let targets = packages.iter().flat_map(|package| package["targets"].as_array().unwrap());
    targets.map(|target| target["src_path"].as_str().unwrap().into()).collect()
}

/// A shortest circle of imports, a line for each.
fn circle(imports: &[Import]) -> Option<String> {
    let through = |first: &Import| {
        let (mut paths, mut seen) = (VecDeque::from([vec![first]]), BTreeSet::new());
        while let Some(path) = paths.pop_front() {
            let end = &path.last()?.to;
            if *end == first.from {
                return Some(path.iter().map(ToString::to_string).collect::<Vec<_>>());
            }
            let onward = imports.iter().filter(|next| next.from == *end && seen.insert(&next.to));
            paths.extend(onward.map(|next| [&path[..], &[next]].concat()));
        }
        None
    };
    imports.iter().filter_map(through).min_by_key(Vec::len).map(|lines| lines.join("\n"))
}

#[test]
fn no_crate_has_a_circle_among_its_top_level_modules() {
    let roots = crate_roots();
    assert!(roots.contains(&harness::root().join("exec/src/main.rs")), "{roots:?}");
    let circles: Vec<String> = roots.iter().filter_map(|root| circle(&imports::of(root))).collect();
    assert!(circles.is_empty(), "these import each other:\n{}", circles.join("\n\n"));
}

#[test]
fn each_layer_uses_only_those_below_it() {
    for (root, layers) in LAYERS {
        let height = |module: &str| {
            let found =
                layers.split(", ").position(|layer| layer.split(' ').any(|name| name == module));
            found.unwrap_or_else(|| panic!("give `{module}` its place in LAYERS and in the docs"))
        };
        let imports = imports::of(&harness::root().join(root));
        let wrong = imports.iter().filter(|import| height(&import.from) <= height(&import.to));
        let wrong: Vec<String> = wrong.map(ToString::to_string).collect();
        assert!(wrong.is_empty(), "these do not point downwards:\n{}", wrong.join("\n"));
    }
}

#[test]
fn the_policy_has_no_socket_task_or_clock() {
    let forbidden = ["tokio", "std::net", "std::thread", "async", "::now(", ".elapsed(", "Tick"];
    let is_policy =
        |path: &PathBuf| path.iter().any(|part| part == "policy") && !path.ends_with("tests.rs");
    let mut files = imports::files(&harness::root().join("weavelet/src/lib.rs"));
    files.retain(is_policy);
    assert!(!files.is_empty());
    for path in files {
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]").next().unwrap();
        let found = forbidden.iter().find(|word| code.contains(*word));
        assert_eq!(found, None, "in {}", path.display());
    }
}

/// Ignore rules and search tools leave out any folder of that name.
#[test]
fn no_module_is_a_folder_called_target() {
    for root in crate_roots() {
        let dir = root.parent().unwrap();
        let is_hidden =
            |file: &&PathBuf| file.strip_prefix(dir).unwrap().iter().any(|s| s == "target");
        assert_eq!(imports::files(&root).iter().find(is_hidden), None);
    }
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circle_with = |b: &str| {
        let site = Site::empty();
        site.write("lib.rs", "mod a; mod b; pub use a::{A, Z as Y}; fn own() { a::f() }");
        site.write("a.rs", "use crate::b::B;");
        site.write("b/mod.rs", "mod inner;");
        site.write("b/inner.rs", b);
        circle(&imports::of(Path::new(&site.path("lib.rs"))))
    };
    for import in [
        "use crate::a::A;",
        "use crate::{b::B, Y};",
        "use crate::*;",
        "fn f() { println!(\"{}\", crate::A) }",
        "fn f() { crate::own() }",
        "use super::super::a;",
        "mod tests { use super::super::super::A; }",
    ] {
        let found = circle_with(&format!("\n{import}")).unwrap_or_else(|| panic!("{import}"));
        assert!(found.contains("b/inner.rs:2: `b` uses `"), "{found}");
    }
    for harmless in
        ["/// [`crate::A`]\nfn f() {}", "use super::A;", "mod t { use super::super::A; }"]
    {
        assert_eq!(circle_with(harmless), None);
    }
}
