//! A second person: a certificate that only looks, a log of what operators do, and secrets from commands.

use harness::{Site, assert_has};

use crate::{THREE, call, probe};

const CHECK: &str = "check weaver.toml topology.toml";

#[test]
fn a_viewer_can_only_look_and_what_the_operator_does_is_logged_whatever_the_filter() {
    let topology = THREE.replace("[\"Back\"]", "['Back', 'Billing']") + "[tls]";
    let site = probe("args = ['billing']\nenv = ['RUST_LOG=error']", &topology);
    site.weaver("certs topology.toml").ok();
    let _nodes = ["front", "middle", "back"].map(|node| site.exec(node));
    site.settle();
    site.follow(&harness::manual::shown("certificates.md", "viewer")).ok();
    let viewer = |args: &str| site.weaver(&format!("{args} --tls-dir viewer"));
    for look in ["status", "logs", "metrics"] {
        viewer(&format!("{look} topology.toml")).ok();
    }
    let deeds = [
        r#"call topology.toml Back.work {"job":{"token":"hunter2"}}"#,
        "fire topology.toml Billing.yearly",
        "log-level topology.toml probe=trace",
    ];
    for deed in deeds.iter().chain(&["profile topology.toml --duration 1s --out cpu.svg"]) {
        viewer(deed).ends(1, &["needs the operator's certificate"]);
    }
    let audit = || viewer(r#"logs topology.toml --system source=="audit""#).ok();
    assert_eq!((audit(), site.read("state/journal")), (String::new(), "billing runs\n".to_owned()));

    deeds.iter().for_each(|deed| drop(site.weaver(deed).ok()));
    assert_has(
        &audit(),
        &["calls `Back.work`", "127.0.0.1", "fires `", "yearly", "adds `probe=trace`"],
    );
    assert!(!audit().contains("hunter2"));
}

/// Its program `vault` notes each of its runs, and prints its first argument in ROT13.
fn with_vault(config: &str) -> Site {
    let site = probe(config, THREE);
    site.write(
        "vault",
        "printf '%s\\n' \"$1\" >>runs\nprintf '%s\\n' \"$1\" | tr 'A-Za-z' 'N-ZA-Mn-za-m'\n",
    );
    site
}

#[test]
fn a_command_runs_once_with_no_shell_and_its_output_reaches_the_nodes_and_no_file() {
    let site = with_vault(
        "env_file = { command = ['sh', 'vault', 'JRNIRE_PBASVT__ONPX__PBQR=cnffjbeq2'] }
        [Back]\napi_key = { command = ['sh', 'vault', 'uhagre2 $HOME;'] }",
    );
    site.weaver(&format!("{CHECK} --no-private-files")).ok();
    assert_eq!(site.read("runs"), "");

    let up = site.spawn("up weaver.toml topology.toml");
    up.wait_for("ready: 3 nodes");
    let settings: (String, usize) =
        serde_json::from_str(&call(&site, "Back.settings", "{}").ok()).unwrap();
    assert_eq!(settings, ("password2".to_owned(), "uhagre2 $HOME;".len()));
    assert_eq!(site.read("runs").lines().count(), 2, "{}", site.read("runs"));
    let found = harness::Output::of(site.program("grep").args(["-rlE", "hunter2|password2", "."]));
    assert_eq!((found.stdout, up.log().contains("hunter2")), (String::new(), false));
}

#[test]
fn a_command_that_gives_no_secret_is_named_without_its_arguments() {
    for (command, cause) in [
        ("['false', 'hunter2']", "the output of `false`: it has failed"),
        ("['true']", "it has printed nothing"),
        ("['no-such-program']", "No such file"),
        ("['yes']", "larger than the limit"),
        ("[]", "names no program"),
    ] {
        let said = probe(&format!("[Back]\napi_key.command = {command}"), THREE)
            .weaver(CHECK)
            .ends(78, &[cause]);
        assert!(!said.contains("hunter2"), "{said}");
    }
    probe("env_file.command = 'sops -d a.env'", THREE)
        .weaver(CHECK)
        .ends(78, &["a list of a program"]);
    probe("[Back]\napi_key.command = ['echo', 'a']", THREE)
        .weaver("render systemd weaver.toml topology.toml --out units")
        .ends(78, &["rendered files cannot bring a node the output of `echo`"]);
}

#[test]
fn a_setting_that_is_no_secret_keeps_its_meaning_whatever_its_keys() {
    for hook in
        ["command = ['sh', 'vault', 'ran']", "file = 'absent'", "env = 'UNSET'", "credential = 'a'"]
    {
        let site = with_vault(&format!("name = 'probe'\n[Back]\nhook = {{ {hook} }}"));
        site.weaver(CHECK).ok();
        site.weaver("render systemd weaver.toml topology.toml --out units").ok();
        let unit = site.read("units/weaver-probe.back.service");
        assert_eq!(
            (unit.matches("\nLoadCredential=").count(), site.read("runs")),
            (2, String::new()),
            "{unit}"
        );
    }
}

#[test]
fn logs_say_when_entries_may_be_missing() {
    let site = probe("", THREE);
    let [_front, _middle, mut back] = site.start(["front", "middle", "back"]);
    assert_eq!(site.weaver("logs topology.toml").ends(0, &[]), "");
    back.kill();
    let _back = site.start(["back"]);
    site.weaver("logs topology.toml").ends(0, &["older entries may be missing", "--since"]);
}
