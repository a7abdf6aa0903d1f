//! Mistakes are caught before anything runs.

use std::os::unix::fs::PermissionsExt;

use harness::{Output, Process, Site};

use crate::{ONE, THREE, call, probe};

const CHECK: &str = "check weaver.toml topology.toml";

#[test]
fn check_and_exec_report_the_same_mistakes_all_at_once() {
    let topology = r#"
[nodes.front]
adress = "x"
address = "localhost:9000"
components = ["Main", "Midle"]
listeners.wep = "localhost:8000"

[nodes.back]
address = "localhost:9000"
components = ["Back"]
listeners.web = "localhost:http"
"#;
    let site = probe(
        "colocate = [['Main', 'Back']]\n[Back]\ncod = 'x'\nsicken_after_ms = 'soon'\napi_key = 7\n[Bach]",
        topology,
    );
    let expected = [
        "unknown key `adress`",
        "topology.toml:3:1",
        "3 | adress = \"x\"",
        "did you mean `address`",
        "did you mean `Middle`",
        "`Main` needs `Middle`, which no node hosts",
        "has no address for its listener `web`",
        "the app has no listener `wep`",
        "clashes with node `front`",
        "which node `back` does not host",
        "`http` is not a port",
        "which `colocate` ties to it",
        "unknown setting `Back.cod`",
        "`Back.sicken_after_ms` does not fit",
        "the secret `Back.api_key`",
        "unknown section `[Bach]`",
    ];
    let [checked, executed] = [CHECK, "exec weaver.toml topology.toml back"]
        .map(|command| site.weaver(command).ends(78, &[]));
    expected.iter().for_each(|part| harness::assert_has(&checked, &[part]));
    assert_eq!(checked, executed);
    let json: serde_json::Value =
        serde_json::from_str(&site.weaver(&format!("{CHECK} --json")).stdout).unwrap();
    assert_eq!((&json["ok"], &json["problems"][0]["line"]), (&false.into(), &3.into()));
}

#[test]
fn a_missing_file_swapped_files_and_a_stray_variable_are_named() {
    let site = probe("files = ['nope']", ONE);
    site.weaver(CHECK).ends(78, &["nope does not exist", "weaver.toml:3"]);
    let swapped =
        site.weaver("check topology.toml topology.toml").ends(78, &["looks like a topology"]);
    assert!(!swapped.contains("move it"), "{swapped}");
    for (name, value, message) in [
        ("WEAVER_LISTEN__WEP", ":0", "did you mean `WEAVER_LISTEN__WEB`"),
        ("WEAVER_LISTEN__WEB", ":$PORT", "PORT, which is not set"),
    ] {
        let mut exec = site.command("exec weaver.toml topology.toml all");
        Output::of(exec.env(name, value).env_remove("PORT")).ends(78, &[message]);
    }
}

#[test]
fn a_new_app_gets_a_library_that_exists() {
    let site = Site::empty();
    site.weaver("new app --path .").ends(1, &["the crate weavelet is not in"]);
    site.weaver("new app").ok();
    assert!(
        site.read("app/Cargo.toml").contains(&*harness::root().join("weavelet").to_string_lossy())
    );
}

#[test]
fn an_unknown_section_is_offered_no_table_that_is_ignored() {
    let output = probe("[zzzzzz]", ONE).weaver("check weaver.toml topology.toml");
    output.ends(78, &["unknown section `[zzzzzz]`", "`single`, `multi`, `ssh`\n"]);
}

#[test]
fn an_unknown_node_gets_a_suggestion() {
    probe("", THREE).exec("fornt").wait().ends(78, &["no node `fornt`", "did you mean `front`"]);
}

#[test]
fn a_broken_graph_is_reported_by_name() {
    let cases = [
        ("cycle", "in a cycle: Chicken -> Egg -> Chicken"),
        ("missing", "`probe::Chicken` needs `probe::Egg`, which the app does not have"),
        ("twice", "`Worker` is added twice"),
        ("namesake", "write `probe::Back` or `other::Back`"),
    ];
    for (argument, message) in cases {
        let site = probe(&format!("args = ['{argument}']"), ONE);
        assert!(!site.exec("all").wait().ends(78, &[message]).contains("starting"));
    }
    Output::of(Site::empty().program(harness::binary("probe")).arg("cycle"))
        .ends(78, &["in a cycle"]);
}

#[test]
fn a_singleton_cannot_be_replicated_and_settings_are_validated() {
    let topology =
        format!("{ONE}\n[nodes.t]\naddress = ':9000'\nhosts = ['a', 'b']\ncomponents = ['Timer']");
    let stderr = probe("args = ['timer']\n[Back]\ncode = 'invalid'", &topology)
        .weaver(CHECK)
        .ends(78, &["is a singleton, but is placed on 2 replicas"]);
    harness::assert_has(
        &stderr,
        &["the settings of `Back` are not valid: that code is not allowed"],
    );
}

#[test]
fn what_is_legal_but_suspect_is_a_warning() {
    let site = probe(
        "",
        &THREE
            .replace("localhost:<back>", "back.example:9000")
            .replace("localhost:<middle>", "middle.example:9000"),
    );
    site.weaver(CHECK).ends(0, &["but the topology spans hosts"]);
}

#[test]
fn each_kind_of_bad_binary_has_its_own_message_and_is_never_run() {
    let site = probe("", ONE);
    let app = std::fs::read(harness::binary("hello")).unwrap();
    let marker = weaver_topology::launch::marker(
        weaver_topology::launch::MARKER_BACKWARDS,
        weaver_topology::launch::VERSION,
    );
    let mut newer = app.clone();
    newer[app.windows(marker.len()).position(|window| window == marker).unwrap() + marker.len()
        - 1] += 1;
    let mut foreign = app.clone();
    // The machine in the ELF header: RISC-V.
    foreign[18] = 243;
    let cases = [
        (b"#!/bin/sh\ntouch ran\n".to_vec(), 0o755, "is not a compiled program"),
        (std::fs::read("/bin/touch").unwrap(), 0o755, "is not a weavelet app"),
        (app[..app.len() - 4096].to_vec(), 0o755, "is not a compiled program"),
        (app, 0o644, "is not executable"),
        (foreign, 0o755, "is built for Linux on riscv64"),
        (newer, 0o755, "a newer version of weavelet"),
    ];
    site.config("weaver.toml", "app".as_ref(), "args = ['ran']");
    site.weaver(CHECK).ends(78, &["does not exist", "weaver.toml:2"]);
    for (contents, mode, message) in cases {
        std::fs::write(site.path("app"), contents).unwrap();
        std::fs::set_permissions(site.path("app"), std::fs::Permissions::from_mode(mode)).unwrap();
        site.weaver(CHECK).ends(78, &[message]);
        site.exec("all").wait().ends(78, &[message]);
    }
    assert!(!site.path("ran").exists());
}

#[test]
fn files_work_as_people_save_them_from_any_directory() {
    let site =
        probe("", &format!("id = 7\n{}", ONE.replace("\"localhost:<all>\"", "\" [::1]:9000 \"")));
    let text = site.read("topology.toml").replace('\n', "\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let saved = [
        format!("\u{feff}{text}").into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        [b"# caf\xe9\n", text.as_bytes()].concat(),
    ];
    std::os::unix::fs::symlink(harness::binary("probe"), site.path("my app")).unwrap();
    site.config("weaver.toml", "./my app".as_ref(), "");
    for contents in saved {
        std::fs::write(site.path("topology.toml"), contents).unwrap();
        Output::of(
            site.command("check")
                .args(["weaver.toml", "topology.toml"].map(|name| site.path(name)))
                .current_dir("/"),
        )
        .ok();
    }
}

#[test]
fn a_file_past_a_limit_is_refused_and_a_large_one_is_not() {
    let site = probe("", &format!("x = {}", "[".repeat(100_000)));
    site.weaver(CHECK).ends(78, &["not valid TOML"]);
    std::fs::File::create(site.path("huge.toml")).unwrap().set_len(1 << 30).unwrap();
    site.weaver("check weaver.toml huge.toml").ends(78, &["larger than the limit of 16 MiB"]);
    site.weaver("check weaver.toml /dev/zero").ends(78, &["must be a regular file"]);
    site.weaver("check weaver.toml absent.toml").ends(78, &["cannot read absent.toml"]);
    let nodes: String = (1..1000)
        .map(|n| format!("[nodes.n{n}]\naddress = 'h{n}:9000'\ncomponents = ['Back']\n"))
        .collect();
    site.write("topology.toml", &format!("{ONE}{nodes}"));
    assert_eq!(site.weaver(CHECK).ok(), "ok: 3 components on 1000 nodes\n");
}

#[test]
fn settings_are_layered_and_secrets_stay_hidden() {
    let sources = ["'hunter2'", "{ file = 'key' }", "{ env = 'KEY' }", "{ credential = 'key' }"];
    for source in sources {
        let site = probe(&format!("[Back]\ncode = 'file'\napi_key = {source}"), ONE);
        site.write("key", "hunter2\n");
        let mut exec = site.command("exec weaver.toml topology.toml all");
        let node = Process::spawn(
            exec.env("WEAVER_CONFIG__BACK__CODE", "0042")
                .env("KEY", "hunter2")
                .env("CREDENTIALS_DIRECTORY", site.path("")),
        );
        node.wait_for(" ready ");
        assert_eq!(call(&site, "Back.settings", "{}").ok(), "[\"0042\",7]\n");
        assert!(!node.stop().ends(0, &["Secret(***)"]).contains("hunter2"));
    }
    let site = probe("[Back]\napi_key = 'hunter2' oops", ONE);
    assert!(!site.weaver(CHECK).ends(78, &["weaver.toml:4"]).contains("hunter2"));
    probe("[Back]\napi_key = { file = 'absent' }", ONE)
        .weaver(CHECK)
        .ends(78, &["cannot read", "absent"]);
}

#[test]
fn a_field_that_would_be_lost_between_nodes_gets_a_warning() {
    let site = probe("args = ['forgetful']", &THREE.replace("[\"Back\"]", "['Back', 'Users']"));
    let warning =
        "`User.password_hash` would not arrive if `Users.hash_of` were called on another node";
    site.weaver("check weaver.toml topology.toml").ends(0, &[warning, "skip_serializing"]);
}

#[test]
fn a_call_whose_variants_cannot_be_told_apart_may_only_be_local() {
    let together = ONE.replace(r#""Back"]"#, r#""Back", "Contacts", "Switchboard"]"#);
    probe("args = ['blind']", &together).weaver(CHECK).ok();
    let apart = together.replace(r#""Contacts", "#, "")
        + "[nodes.far]\naddress = 'localhost:<far>'\ncomponents = ['Contacts']";
    let causes = ["`Contacts.find` cannot be called from another process", "#[derive(Debug)]"];
    probe("args = ['blind']", &apart).weaver(CHECK).ends(78, &causes);
}
