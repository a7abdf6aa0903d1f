//! No text makes a parser panic, and what a parser takes it can print and take again.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use weaver_topology::{
    BindAddress, ByteSize, Config, DeploymentId, DialAddress, NodeName, Report, Topology,
};

const TOPOLOGY: &str = r#"id = "v1"
[nodes.front]
address = ":9000"
dial_address = ["a.test:9000", "srv://_a._tcp.test"]
components = ["Main"]
listeners.web = "[::1]:80"
hosts = ["deploy@a"]
kube = { replicas = 2, resources.requests.cpu = "1" }
[limits]
call_timeout = "30s"
max_message = "64MiB"
[dns]
servers = ["127.0.0.1"]
"#;

const CONFIG: &str = r#"[serviceweaver]
binary = "./app"
env = ["A=b"]
colocate = [["A", "B"]]
rollout = "1m"
[Cache]
key = { file = "k" }
[multi]
replicas = 2
listeners.web = { address = "localhost:80" }
"#;

const PIECES: &[&str] = &[
    "",
    " ",
    "\n",
    "\r",
    "é",
    "😀",
    "\u{1b}",
    "\"",
    "'",
    "[",
    "]",
    "{",
    "=",
    ".",
    ":",
    "::1",
    "#",
    "@",
    "%",
    "-1",
    "0",
    "80",
    "99999999999999999999",
    "1.5",
    "MiB",
    "localhost",
    "10.0.0.1",
    "srv://",
];

const YAML: &str = "# é\nCart: &a\n  key: \"hunter2 hunter2\"\n  list: [1, 0x2, {b: ~}]\nShop:\n  <<: *a\n  long: |\n    é\n";

fn edited(text: &'static str) -> impl Strategy<Value = String> {
    vec((any::<Index>(), 0..6usize, select(PIECES)), 1..4).prop_map(move |edits| {
        let mut text = text.to_owned();
        for (place, len, piece) in edits {
            let start = text.floor_char_boundary(place.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + len), piece);
        }
        text
    })
}

fn survives<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse::<T>().ok(), Some(value));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn values_print_as_they_parse(pieces in vec(select(PIECES), 0..5)) {
        let text = pieces.concat();
        survives::<BindAddress>(&text);
        survives::<DialAddress>(&text);
        survives::<NodeName>(&text);
        survives::<DeploymentId>(&text);
        survives::<ByteSize>(&text);
    }

    #[test]
    fn a_damaged_file_is_read_or_explained_in_plain_text(topology in edited(TOPOLOGY), config in edited(CONFIG)) {
        let mut reports = [Report::default(), Report::default()];
        let read = [Topology::parse("t", &topology, &mut reports[0]).is_some(), Config::parse("c", &config, &mut reports[1]).is_some()];
        for (is_read, report) in read.into_iter().zip(reports) {
            prop_assert!(is_read || report.has_errors());
            prop_assert!(!report.to_string().contains(['\u{1b}', '\r']), "{}", report);
        }
    }

    #[test]
    fn damaged_settings_are_read_or_explained_without_their_values(yaml in edited(YAML)) {
        let dir = tempfile::tempdir().unwrap();
        let mut report = Report::default();
        std::fs::write(dir.path().join("a.yaml"), yaml).unwrap();
        let label = dir.path().join("topology.toml").display().to_string();
        let topology = Topology::parse(&label, &format!("settings = 'a.yaml'\n{TOPOLOGY}"), &mut report).unwrap();
        Config::parse("c", CONFIG, &mut report).unwrap().lay(&topology.settings, &mut report);
        let shown = report.to_string();
        prop_assert!(!shown.contains(['\u{1b}', '\r']) && !shown.contains("hunter2"), "{}", shown);
    }
}
