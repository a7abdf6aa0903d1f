//! The manual's listings, links, commands and tables are true to the code.

use std::path::PathBuf;

use harness::{Site, root};
use weaver_topology::{Config, Report, Topology};

fn files(dir: &str) -> Vec<PathBuf> {
    let (mut found, mut rest) = (Vec::new(), vec![root().join(dir)]);
    while let Some(path) = rest.pop() {
        match path.read_dir() {
            Ok(entries) => rest.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => found.push(path),
        }
    }
    found
}

fn pages() -> Vec<(PathBuf, String)> {
    let paths = files("docs").into_iter().chain([root().join("README.md")]);
    let paths = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// Each listing in this language, with the line before it.
fn listings(language: &str) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for (_, page) in pages() {
        for (start, fence) in page.match_indices(&format!("\n```{language}\n")) {
            let listing = page[start + fence.len()..].split("```").next().unwrap();
            found.push((page[..start].lines().last().unwrap().to_owned(), listing.to_owned()));
        }
    }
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

#[test]
fn commands_and_their_flags_exist() {
    let site = Site::empty();
    let scripts: String = listings("sh").into_iter().map(|(_, listing)| listing).collect();
    let pages = pages();
    let inline = pages
        .iter()
        .flat_map(|(_, page)| page.lines())
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let is_ours = |line: &&str| {
        line.starts_with("weaver ")
            && !["generate", "kube"].iter().any(|theirs| line[7..].starts_with(theirs))
    };
    for line in scripts.lines().chain(inline).filter(is_ours) {
        let words = line["weaver ".len()..].split(['\'', '#', '&']).next().unwrap();
        site.weaver(&format!("{} --help", words.split(" -- ").next().unwrap())).ok();
    }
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
                .replace('.', "");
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
    let page = std::fs::read_to_string(root().join("docs/observing.md")).unwrap();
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
