//! The manual's listings, links, commands and tables are true to the code.

use std::path::PathBuf;

use harness::manual::{self, files, shown};
use harness::{Site, root};
use weaver_topology::{Config, Report, Topology};

fn pages() -> Vec<(PathBuf, String)> {
    let paths = files("docs")
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md", "ansible/README.md"].map(|name| root().join(name)));
    let paths = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// Each listing in this language, with the line before it.
fn listings(language: &str) -> Vec<(String, String)> {
    let pages = pages();
    let all = pages.iter().flat_map(|(_, page)| manual::listings(page, language));
    let found = Vec::from_iter(all.map(|(before, text)| (before.to_owned(), text.to_owned())));
    assert!(!found.is_empty());
    found
}

#[test]
fn toml_listings_are_valid() {
    for (_, listing) in listings("toml") {
        let mut report = Report::default();
        match listing.lines().next().unwrap() {
            "# weaver.toml" => drop(Config::parse("the listing", &listing, &mut report)),
            "# topology.toml" => drop(Topology::parse("the listing", &listing, &mut report)),
            other => panic!("the listing that begins with {other:?} does not name its file"),
        }
        assert!(report.is_empty(), "{report}");
    }
}

#[test]
fn rust_listings_are_taken_from_code_that_is_tested() {
    for (comment, listing) in listings("rust") {
        let path = comment.trim_start_matches("<!-- ").trim_end_matches(" -->");
        assert!(
            std::fs::read_to_string(root().join(path)).unwrap().contains(&listing),
            "{path} lacks:\n{listing}"
        );
    }
}

/// The source of every test but those in this file.
fn tests() -> Vec<String> {
    let is_test =
        |path: &PathBuf| !path.ends_with("docs.rs") && !path.starts_with(root().join("tests/apps"));
    files("tests").into_iter().filter(is_test).flat_map(std::fs::read_to_string).collect()
}

#[test]
fn some_test_runs_each_shell_listing() {
    let mut run = vec![
        // `.ci/run` does these two, the second with `--quick` and unoptimised.
        shown("README.md", "cargo test"),
        shown("docs/reference/performance.md", "-p bench"),
        // `tests/arm/build` does the same, with conda-forge's Rust and zig.
        shown("deploying.md", "rustup"),
    ];
    for test in tests() {
        for call in
            ["shown(", "shown \""].map(|call| test.match_indices(call)).into_iter().flatten()
        {
            let before = test[call.0..].splitn(5, '"').map(str::trim);
            if let ["shown(" | "shown", page, "," | "", part, _] = Vec::from_iter(before)[..] {
                run.push(shown(page, part));
            }
        }
    }
    let all = listings("sh").into_iter().map(|own| own.1);
    assert_eq!(Vec::from_iter(all.filter(|listing| !run.contains(listing))), [""; 0]);
}

#[test]
fn each_command_in_a_table_exists_and_some_test_runs_it_with_its_flags() {
    let (site, pages, tests) = (Site::empty(), pages(), tests());
    let cells = pages.iter().flat_map(|(_, page)| page.split("| `weaver ").skip(1));
    let is_ours = |line: &&str| !["generate", "kube"].iter().any(|theirs| line.starts_with(theirs));
    let mut untested = Vec::new();
    for line in cells.filter_map(|cell| cell.split('`').next()).filter(is_ours) {
        let words = line.split('\'').next().unwrap();
        site.weaver(&format!("{} --help", words.replace("FILTER", "debug"))).ok();
        let verb = words.split(' ').next().unwrap();
        let has_verb = |test: &&String| {
            ["\"", "weaver "].iter().any(|before| test.contains(&format!("{before}{verb}")))
        };
        let mut flags = words.split(' ').filter(|word| word.starts_with("--")).chain([""]);
        if !flags.all(|flag| tests.iter().filter(has_verb).any(|test| test.contains(flag))) {
            untested.push(line);
        }
    }
    assert_eq!(untested, [""; 0]);
}

#[test]
fn links_lead_somewhere() {
    for (path, page) in pages() {
        for link in page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target =
                if file.is_empty() { path.clone() } else { path.parent().unwrap().join(file) };
            let headings = std::fs::read_to_string(&target)
                .unwrap_or_default()
                .to_lowercase()
                .replace(' ', "-")
                .replace(['.', ',', '\''], "");
            assert!(
                target.exists()
                    && (anchor.is_empty() || headings.contains(&format!("#-{anchor}\n"))),
                "{link} in {}",
                path.display()
            );
        }
    }
}

#[test]
fn every_metric_and_variable_is_listed() {
    let page = std::fs::read_to_string(root().join("docs/reference/telemetry.md")).unwrap();
    let source: String =
        files("weavelet/src").iter().map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let is_name = |text: &&str| {
        let is_ours = ["serviceweaver_", "process_", "OTEL_", "WEAVER_"]
            .iter()
            .any(|prefix| text.starts_with(prefix));
        is_ours
            && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && !text.starts_with("WEAVER_TEST_")
    };
    let names: Vec<&str> = source.split('"').filter(is_name).collect();
    assert!(names.len() > 20);
    assert_eq!(names.into_iter().filter(|name| !page.contains(name)).collect::<Vec<_>>(), [""; 0]);
}
