//! Settings from further files and from `--set`.

use harness::{Output, Site, assert_has};

use crate::{ONE, call, probe};

const CHECK: &str = "check weaver.toml topology.toml";

fn with_files(config: &str, files: &[(&str, &str)]) -> Site {
    let names = Vec::from_iter(files.iter().map(|file| file.0));
    let site = probe(config, &format!("settings = {names:?}\n{ONE}"));
    files.iter().for_each(|(name, text)| site.write(name, text));
    site
}

#[test]
fn each_layer_goes_over_the_one_before_and_describe_says_which() {
    let site = with_files(
        "[Back]\ncode = 'toml'\nwork = 'fail'\napi_key = { file = 'staging.key' }\n[Main]\nerror_percent = 1",
        &[
            (
                "a.json",
                "{\"$schema\": \"a\",\n\t\"Back\": {\"code\": \"json\", \"work\": null},\n\t\"Middle\": {\"stop\": \"pg://me:hunter2@db\"}\n}",
            ),
            (
                "live/b.yaml",
                "# live\nBack:\n  code: 0042\n  api_key: hunter2\nMain: { error_percent: 2 }",
            ),
            ("c.toml", "Main.run = 'toml'"),
        ],
    );
    let mut describe =
        site.command("describe weaver.toml topology.toml --settings --set Main.bare=true");
    let shown = Output::of(
        describe
            .env("WEAVER_CONFIG__MAIN__ERROR_PERCENT", "3")
            .env("WEAVER_CONFIG__MAIN__BARE", "false"),
    )
    .ok();
    let rows =
        Vec::from_iter(shown.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")));
    for row in [
        "Back.code \"0042\" live/b.yaml:3",
        "Back.api_key (secret) live/b.yaml:4",
        "Back.work the app's default",
        "Middle.stop \"pg://me:***@db\" a.json:3",
        "Main.run \"toml\" c.toml:1",
        "Main.error_percent (hidden) WEAVER_CONFIG__MAIN__ERROR_PERCENT",
        "Main.bare \"true\" --set Main.bare",
    ] {
        assert!(rows.iter().any(|own| own == row), "{row} is not in:\n{shown}");
    }
    assert!(!shown.contains("hunter2"));

    // The key that was replaced need not exist.
    let up = site.spawn("up weaver.toml topology.toml --set Back.code=007");
    up.wait_for("ready: ");
    assert_eq!(
        serde_json::from_str::<(String, u8)>(&call(&site, "Back.settings", "{}").ok()).unwrap(),
        ("007".to_owned(), 7)
    );
}

#[test]
fn a_mistake_is_shown_at_its_file_and_line_and_no_secret_with_it() {
    for (name, text, message) in [
        (
            "a.yaml",
            "Back:\n  api_key: hunter2\n  cod: x",
            &["unknown setting `Back.cod`", "a.yaml:3:3", "did you mean `code`"][..],
        ),
        ("a.yaml", "Back:\n  api_kye: hunter2", &["a.yaml:2:3", "api_kye: *******"]),
        ("a.yaml", "Back: { api_key: hunter2, code: 7 }", &["a.yaml:1:33", "put it in quotes"]),
        ("a.yaml", "Main:\n  bare: yes", &["a.yaml:2:9", "bare: yes", "expected a boolean"]),
        ("a.yaml", "Back:\n  api_key: \"hunter2\n", &["cannot be read", "a.yaml:"]),
        ("a.yaml", "Back:\n  code: a\n  code: b", &["stands on line 2 too", "a.yaml:3"]),
        ("a.yaml", "Back: {}\n---\nMain: {}", &["a second document", "a.yaml:3"]),
        ("a.yaml", "Back: &a { code: *a }", &["this alias", "a.yaml:1"]),
        ("a.yaml", "- hunter2", &["begin with a component's name"]),
        ("a.yaml", "serviceweaver: { name: x }", &["Weaver's own", "move it to weaver.toml"]),
        (
            "a.json",
            "{\"Back\": {\"api_key\": \"hunter2\"}, \"Bakc\": {}}",
            &["unknown section", "a.json:1:34"],
        ),
        (
            "a.json",
            "{\"Back\": {\n  // hunter2\n  \"code\": \"a\"}}",
            &["JSON has no comments", "a.json:2:3"],
        ),
        ("a.json", "{\"Back\": {\"code\": \"a\" /* b */}}", &["JSON has no comments"]),
        ("a.json", "{\"Back\": {\"api_key\": \"hunter2\",}}", &["not valid JSON: trailing comma"]),
        (
            "a.json",
            "{\"Back\": {\"code\": \"a\",\n\"code\": \"b\"}}",
            &["stands on line 1 too", "a.json:2"],
        ),
        ("a.json", "Back: { api_key: hunter2 }", &["not valid JSON", "a.json:1:1"]),
        ("a.yaml", "Back: { <<: [hunter2] }", &["only tables can be merged"]),
        ("a.toml", "[Back]\napi_key = 'hunter2' x", &["not valid TOML", "a.toml:2"]),
        ("a.toml", "['probe::Back']\ncode = 'x'", &["is called `Back` in weaver.toml:3"]),
        ("a.yaml", "Back:\n  code:\u{a0}a\n  stop: b", &["no-break or invisible space"]),
        (
            "a.yaml",
            "Back: {api_key:hunter2}",
            &["this key has no value", "a space after the colon"],
        ),
        ("a.yaml", "Back:\n  api_key: #hunter2\n  code: a", &["this key has no value", "a.yaml:2"]),
        ("a.yaml", "Back:\n  sicken_after_ms: 010", &["expected u64\n"]),
        ("a.ini", "", &["has no known format", "topology.toml:1"]),
    ] {
        let stderr = with_files("[Back]", &[(name, text)]).weaver(CHECK).ends(78, message);
        assert!(!stderr.contains("hunter2"), "{stderr}");
    }
    with_files("", &[("a.json", "")])
        .weaver(CHECK)
        .ends(0, &["warning: this file holds no settings"]);
    with_files("[Back]\ncode = 'invalid'", &[("a.yaml", "Back: ~\nMiddle:\nMain: { rnu: null }")])
        .weaver(CHECK)
        .ends(0, &["no earlier file sets it", "a.yaml:3"]);
    probe("", &format!("settings = 'gone.yml'\n{ONE}"))
        .weaver("exec weaver.toml topology.toml all")
        .ends(78, &["cannot read gone.yml"]);
    for (flag, message) in [
        ("Main.error_percent=many", "(from --set Main.error_percent)"),
        ("Mian.bare=true", "did you mean `Main`"),
        ("Back.api_key=hunter2", "`--set Back.api_key` gives a secret"),
    ] {
        assert!(
            !probe("", ONE)
                .weaver(&format!("{CHECK} --set {flag}"))
                .ends(78, &[message])
                .contains("hunter2")
        );
    }
}

#[test]
fn a_secrets_place_replaces_an_earlier_one_whole() {
    let site = with_files(
        "[Back]\napi_key = { file = 'gone' }",
        &[("a.json", r#"{"Back": {"api_key": {"env": "KEY"}}}"#)],
    );
    Output::of(site.command(CHECK).env("KEY", "hunter2")).ok();
}

#[test]
fn yaml_has_its_anchors_and_their_bounds() {
    let site = with_files(
        "",
        &[("a.yml", "Middle: &both { stop: x }\nBack:\n  <<: *both\n  code: !!str 7")],
    );
    assert_has(
        &site.weaver("describe weaver.toml topology.toml --settings").ok(),
        &["\"7\"", "Back.stop", "\"x\""],
    );
    site.write(
        "a.yml",
        "x-a: &a { code: first }\nx-b: &b { code: second, stop: y }\nBack:\n  <<: [*a, *b]",
    );
    assert_has(
        &site.weaver("describe weaver.toml topology.toml --settings").ok(),
        &["\"first\"", "\"y\""],
    );
    let doubling = (1..40).map(|n| format!("  k{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    site.write("a.yml", &format!("Back:\n  k0: &a0 x\n{}", String::from_iter(doubling)));
    site.weaver(CHECK).ends(78, &["too deep or too many"]);
}

#[test]
fn units_and_manifests_get_the_files_but_a_config_map_gets_no_secret() {
    const KUBE: &str = "render kube weaver.toml topology.toml --image probe:1 --out kube";
    let site = with_files("", &[("live/a.yaml", "Back: { api_key: { file: key } }")]);
    site.write("key", "hunter2");
    site.weaver("render systemd weaver.toml topology.toml --out .").ok();
    assert_has(
        &site.read("weaver-probe.all.service"),
        &["=settings-0:", "/live/a.yaml\n", "=file-key:"],
    );
    site.weaver("certs topology.toml").ok();
    site.weaver(KUBE).ends(0, &["with the keys file-key"]);
    assert!(
        site.read("kube/release.yaml").contains("settings = [\"settings-0.yaml\"]")
            && !site.path("kube/image/live").exists()
    );

    site.config("weaver.toml", &harness::binary("probe"), "[Back]\napi_key = 'replaced'");
    site.weaver(KUBE).ends(78, &["holds a secret's value"]);
    with_files("", &[("a.yaml", "Back: { api_key: hunter2 }")])
        .weaver(KUBE)
        .ends(78, &["holds a secret's value"]);
}

#[test]
fn describe_shows_no_value_that_came_from_a_variable() {
    let site = probe("env_file = '.env'\n[Middle]\nstop = 'host=db Password=hunter2'", ONE);
    site.write(".env", "WEAVER_CONFIG__BACK__CODE=hunter2");
    let mut describe = site.command("describe weaver.toml --settings");
    describe.env("WEAVER_CONFIG__BACK__SPARE_KEYS", r#"["hunter2", "hun\u0074er2"]"#);
    let shown = Output::of(&mut describe).ok();
    assert_has(
        &shown,
        &["host=db password=***", "Back.code", "(hidden)", "Back.spare_keys", "(hidden)"],
    );
    assert!(!shown.contains("hun"), "{shown}");
}
