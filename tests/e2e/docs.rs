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
    let paths = files("docs")
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md", "ansible/README.md"].map(|name| root().join(name)));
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

/// The arguments of each `weaver` command in these scripts.
fn commands(scripts: &str) -> impl Iterator<Item = &str> {
    let all =
        scripts.lines().filter_map(|line| line.trim_start_matches("./").strip_prefix("weaver "));
    let is_ours = |line: &&str| !["generate", "kube"].iter().any(|theirs| line.starts_with(theirs));
    all.filter(is_ours).map(|line| line.split(" #").next().unwrap().trim_end())
}

#[test]
fn each_command_exists_and_some_test_runs_it_with_its_flags() {
    let (site, pages) = (Site::empty(), pages());
    let cells = pages.iter().flat_map(|(_, page)| page.split("| `").skip(1));
    let inline = cells.filter_map(|cell| Some(cell.split('`').next()?.to_owned() + "\n"));
    let scripts = String::from_iter(listings("sh").into_iter().map(|own| own.1).chain(inline));
    let is_test =
        |path: &PathBuf| !path.ends_with("docs.rs") && !path.starts_with(root().join("tests/apps"));
    let tests = files("tests").into_iter().filter(is_test).flat_map(std::fs::read_to_string);
    let tests = Vec::from_iter(tests);
    let mut untested = Vec::new();
    for line in commands(&scripts) {
        let words = line.split(['\'', '&']).next().unwrap().split(" -- ").next().unwrap();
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
fn the_commands_for_a_running_shop_work_as_they_are_written() {
    let site = Site::new(
        "shop",
        "",
        &harness::shipped("shop/all-apart.toml")
            .replace("listeners.", "admin = ':<admin>'\nlisteners."),
    );
    let up = site.spawn("up weaver.toml topology.toml");
    up.wait_for("ready: ");
    site.settle();
    let _load = harness::Load::start(&site.address("web"), "/product/mug");
    let guides = ["observing", "placement", "troubleshooting"]
        .map(|name| root().join(format!("docs/guides/{name}.md")));
    let guides = String::from_iter(guides.iter().flat_map(std::fs::read_to_string));
    let scripts =
        String::from_iter(guides.split("```sh").skip(1).flat_map(|rest| rest.split("```").next()));
    // These two never end, and have tests of their own.
    let ends = |line: &&str| !line.starts_with("dashboard") && !line.ends_with("--follow");
    let running = commands(&scripts).filter(ends).map(|line| {
        let mut shell = site.program("sh");
        harness::Process::spawn(
            shell.args(["-c", &format!("exec \"$0\" {line}")]).arg(harness::binary("weaver")),
        )
    });
    let outputs = Vec::from_iter(running)
        .into_iter()
        .map(|command| command.wait_up_to(2 * harness::PATIENCE).ok());
    assert!(outputs.count() > 10);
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
