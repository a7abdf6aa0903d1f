//! Drives the real binaries, over real sockets on loopback.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod actix;
mod advise;
mod alerts;
mod busy;
mod calls;
mod check;
mod clients;
mod closed;
mod deployers;
mod dns;
mod docs;
mod entrance;
mod environments;
mod examples;
mod failover;
mod grpc;
mod hostile;
mod kubectl;
mod lifecycle;
mod links;
mod listeners;
mod logs;
mod manual;
mod observe;
mod once;
mod operators;
mod otlp;
mod overload;
mod render;
mod replicas;
mod rollout;
mod schedules;
mod settings;
mod shop;
mod sick;
mod singletons;
mod soak;
mod stored;
mod streams;
mod tasks;
mod tls;
mod unix;
mod up;
mod versions;

use harness::{Output, Site};
use serde_json::Value;

const ONE: &str = r#"
[nodes.all]
address = "localhost:<all>"
components = ["Main", "Middle", "Back"]
listeners.web = "localhost:<web>"
"#;

const THREE: &str = r#"
[nodes.front]
address = "localhost:<front>"
components = ["Main"]
listeners.web = "localhost:<web>"
admin = "localhost:<admin>"

[nodes.middle]
address = "localhost:<middle>"
components = ["Middle"]

[nodes.back]
address = "localhost:<back>"
components = ["Back"]
"#;

const REPLICATED: &str = r#"
[nodes.front]
address = "localhost:<front>"
components = ["Main", "Middle"]
listeners.web = "localhost:<web>"

[nodes.b1]
address = "localhost:<b1>"
components = ["Back"]
admin = "localhost:<admin>"

[nodes.b2]
address = "localhost:<b2>"
components = ["Back"]
"#;

fn probe(config: &str, topology: &str) -> Site {
    Site::new("probe", config, topology)
}

/// The node of the last hop.
#[track_caller]
fn served_by(site: &Site, path: &str) -> String {
    let answer = site.get(path).json();
    answer
        .as_array()
        .and_then(|hops| hops.last()?["node"].as_str())
        .unwrap_or_else(|| panic!("{answer}"))
        .to_owned()
}

/// The kind of a call's error, and whether the call may have run.
#[track_caller]
fn failure(answer: &Value) -> (&str, bool) {
    (
        answer["kind"].as_str().unwrap_or_else(|| panic!("{answer}")),
        answer["may_have_run"].as_bool().unwrap(),
    )
}

fn await_journal(site: &Site, line: &str) {
    harness::eventually(line, || site.read("state/journal").lines().any(|own| own == line));
}

fn call(site: &Site, method: &str, arguments: &str) -> Output {
    Output::of(site.command("call topology.toml").args([method, arguments]))
}

fn status(site: &Site) -> Vec<Value> {
    serde_json::from_str::<Value>(&site.weaver("status topology.toml --json").stdout).unwrap()["replicas"].as_array().unwrap().clone()
}
