//! `env_file` against Docker Compose.

use std::collections::BTreeMap;

use fastrand::Rng;
use harness::{Output, Site};

const TOPOLOGY: &str = r#"
nodes.all = { address = "localhost:<all>", components = ["Main", "Middle", "Back"], listeners.web = "localhost:<web>" }
"#;

const TEXT: &[&str] = &[
    "a",
    "80",
    " ",
    "\t",
    "#",
    " #",
    "=",
    ":",
    "é",
    "/",
    "[",
    "]",
    ",",
    "{}",
    "\\n",
    "\\t",
    "\\x",
    "\\\\",
    "\\\"",
    "\\'",
    "$$",
    "$1",
    "$ ",
    "$DB/",
    "$DB_HOST.",
    "${DB}",
    "${OUTER}",
    "${EMPTY-x}",
    "${EMPTY:-x}",
    "${NOPE:-${DB}}",
    "${DB:+y}",
    "${NOPE+y}",
    "${DB:?z}",
];

fn line(random: &mut Rng, name: &str) -> String {
    let (open, close, own): (_, _, &[&str]) = match random.u8(..3) {
        0 => ("v", "", &["'", "\"", "C:\\new"]),
        1 => ("'", "'", &["\"", "\n", "$NOPE"]),
        _ => ("\"", "\"", &["'", "\n", "\\$NOPE", "\\0101"]),
    };
    let pieces = [TEXT, own, own].concat();
    let value: String =
        (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]).collect();
    let mut one_of = |choices: &[&'static str]| choices[random.usize(..choices.len())];
    let start = one_of(&["", "", "export ", "  ", "\n# it's\n"]);
    let equals = one_of(&["=", "=", " = ", ": "]);
    let end = one_of(&["\n", "\n", " \n", " # it's\n", "\r\n"]);
    format!("{start}{name}{equals}{open}{value}{close}{end}")
}

#[test]
fn env_file_is_read_as_compose_reads_it() {
    let site =
        Site::new("probe", "args = ['tasks']\nenv_file = 'app.env'\nenv = ['OUTER=db2']", TOPOLOGY);
    site.write("compose.yaml", "name: a\nservices: { app: { image: a, env_file: app.env } }");
    let names: Vec<String> = (0..200).map(|index| format!("V{index}")).collect();
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        let lines: Vec<String> =
            names.iter().map(|name| line(&mut random, name) + "END_" + name + "=@end\n").collect();
        site.write(
            "app.env",
            &format!("DB=shop\nDB_HOST=db1\nEMPTY=\nOUTER=db1\n{}", lines.concat()),
        );

        let mut compose = site.program("docker-compose");
        let json =
            Output::of(compose.args(["config", "--format", "json"]).env("OUTER", "db2")).ok();
        let config: serde_json::Value = serde_json::from_str(&json).unwrap();
        let theirs: BTreeMap<String, String> =
            serde_json::from_value(config["services"]["app"]["environment"].clone()).unwrap();

        let mut task = site.command("task weaver.toml topology.toml variables --");
        let printed = Output::of(
            task.args(names.iter().flat_map(|name| [name.clone(), format!("END_{name}")])),
        )
        .ok();
        let ours: Vec<&str> = printed.split_terminator("\n@end\n").collect();
        assert_eq!(ours.len(), names.len());
        for ((name, line), value) in names.iter().zip(&lines).zip(ours) {
            // Compose prints a file that it can read again, and so doubles each `$`.
            assert_eq!(value.replace('$', "$$"), theirs[name], "seed {seed}: {line:?}");
        }
    }
}
