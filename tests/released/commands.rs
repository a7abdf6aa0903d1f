//! What scripts rely on: commands, flags, exit codes and the keys of JSON.

use std::collections::BTreeSet;

use harness::Site;
use serde_json::Value;

use crate::Build::{self, Released, Today};
use crate::assert_kept;

/// What `--help` lists under the headings that begin so: a line for each entry.
fn section<'a>(help: &'a str, heading: &str) -> impl Iterator<Item = &'a str> {
    let mut is_within = false;
    help.lines().filter(move |line| {
        let is_entry = line.is_empty() || line.starts_with(' ');
        is_within = if is_entry { is_within } else { line.starts_with(heading) };
        is_entry && is_within
    })
}

/// One line for each command, flag and allowed value of `command` and of those below it, and one
/// with the number of its required arguments.
fn surface(build: Build, site: &Site, command: &str) -> BTreeSet<String> {
    let help = build.weaver(site, &format!("{command} -h")).ok();
    let usage = help.lines().find(|line| line.starts_with("Usage:")).unwrap();
    let mut found = BTreeSet::from([format!("{command} requires {}", usage.matches('<').count())]);
    let positions = section(&help, "Arguments:").filter(|line| line.starts_with("  ["));
    found.extend(positions.enumerate().map(|(n, _)| format!("{command} takes argument {n}")));
    for line in section(&help, "Options:").chain(section(&help, "Arguments:")) {
        let words = line.split([' ', ',']).filter(|word| !word.is_empty());
        let flags = words.take_while(|word| word.starts_with('-'));
        found.extend(flags.map(|flag| format!("{command} {flag}")));
        let values = line.split("[possible values: ").skip(1).flat_map(|list| list.split(", "));
        found.extend(values.map(|value| format!("{command} = {}", value.trim_end_matches(']'))));
    }
    for name in section(&help, "Commands").filter_map(|line| line.split_whitespace().next()) {
        // The parts of `rollout` belong to the role of the same version.
        if !["help", "rollout"].contains(&name) {
            found.extend(surface(build, site, &format!("{command} {name}")));
        }
    }
    found
}

#[test]
fn every_command_and_flag_is_still_there() {
    let [released, today] = [Released, Today].map(|build| surface(build, &Site::empty(), ""));
    for sample in [" exec --live-file", " multi logs -f", " graph = mermaid", " check requires 2"] {
        assert!(released.contains(sample), "the help was misread: {released:#?}");
    }
    assert_kept(&released, &today);
}

#[test]
fn exit_codes_are_the_same() {
    for build in [Released, Today] {
        let site = build.site();
        site.write("bad.toml", "[nodes.a]\ncomponents = 1");
        site.config("failing.toml", &build.binary("probe"), "[Back]\nstart = 'fail'");
        let expect = |cases: &[(&str, i32)]| {
            for &(args, code) in cases {
                let output = build.weaver(&site, args);
                assert_eq!(output.code, Some(code), "{build:?}, weaver {args}: {output:?}");
            }
        };
        expect(&[
            ("check weaver.toml topology.toml", 0),
            ("check weaver.toml bad.toml", 78),
            ("check weaver.toml bad.toml --json", 78),
            ("check missing.toml topology.toml", 78),
            ("check weaver.toml", 2),
            ("exec weaver.toml topology.toml nobody", 78),
            ("exec failing.toml topology.toml b1", 1),
            ("up failing.toml topology.toml", 1),
            ("status topology.toml", 1),
            ("metrics topology.toml", 1),
            ("logs topology.toml level==", 2),
            ("multi status", 1),
        ]);
        let nodes = build.start_all(&site);
        expect(&[
            ("status topology.toml", 0),
            ("call topology.toml Back.settings", 0),
            ("call topology.toml Back.nothing", 2),
            (r#"call topology.toml Back.work {"job":{"fail":true}}"#, 1),
        ]);
        assert_eq!(nodes.map(|node| node.stop().code), [Some(0); 4], "{build:?}");
    }
}

/// Adds the path and the type of each value within `json`.
fn add_keys(path: &str, json: &Value, keys: &mut BTreeSet<String>) {
    let kind = match json {
        Value::Object(fields) => {
            return fields.iter().for_each(|(k, v)| add_keys(&format!("{path}.{k}"), v, keys));
        }
        Value::Array(items) => {
            return items.iter().for_each(|item| add_keys(&format!("{path}[]"), item, keys));
        }
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "a string",
    };
    keys.insert(format!("{path} is {kind}"));
}

fn json_keys(build: Build) -> BTreeSet<String> {
    let (site, mut keys) = (build.site(), BTreeSet::new());
    let mut run = |args: &str| {
        let stdout = build.weaver(&site, args).stdout;
        for json in serde_json::Deserializer::from_str(&stdout).into_iter() {
            add_keys(&format!("{args}: "), &json.unwrap(), &mut keys);
        }
    };
    site.write("bad.toml", "[nodes.a]\ncomponents = 1");
    run("check weaver.toml bad.toml --json");
    run("describe weaver.toml --json");
    let [_front, _middle, _b1, b2] = build.start_all(&site);
    site.get("/relay?log=hello&user=ann");
    run("metrics topology.toml --json");
    run("logs topology.toml --format json");
    b2.stop().ok();
    harness::eventually("the loss of b2 is noticed", || {
        build.weaver(&site, "status topology.toml").stdout.contains("cannot reach")
    });
    run("status topology.toml --json");
    keys
}

#[test]
fn json_has_the_same_keys() {
    let [released, today] = [Released, Today].map(json_keys);
    for sample in [
        "status topology.toml --json: .replicas[].unreachable[].reason is a string",
        "logs topology.toml --format json: .attrs.user is a string",
        "check weaver.toml bad.toml --json: .problems[].message is a string",
        "describe weaver.toml --json: .components[].methods[].routed is a boolean",
        "metrics topology.toml --json: [].name is a string",
    ] {
        assert!(released.contains(sample), "{sample} is not among {released:#?}");
    }
    assert_kept(&released, &today);
}
