//! What a run asks about, and where secrets go.

use harness::{Output, Site, assert_has};

use super::{edit, probe, running, weaver};
use crate::on;

/// Runs a command on a terminal, at which `typed` is typed.
fn on_terminal(site: &Site, command: &str, typed: &str) -> Output {
    let script = format!(
        "echo {typed} | script -qec './weaver {command} weaver.toml topology.toml' /dev/null"
    );
    harness::Process::spawn(site.program("sh").args(["-c", &script])).wait_up_to(super::LONG)
}

/// The modes of the files on each host that hold `text`.
fn holders(text: &str) -> [String; 3] {
    let script =
        format!("grep -rlF {text} /opt/weaver /etc/systemd | xargs -r stat -c %a | sort -u");
    ["h1", "h2", "h3"].map(|host| on(host, &script))
}

#[test]
fn a_run_lists_what_it_would_lose_and_a_host_has_only_its_own_secrets() {
    let site = probe();
    edit(
        &site,
        "weaver.toml",
        "{ file = 'key' }",
        "{ file = 'key' }\nspare_keys = ['replaced-secret']",
    );
    site.write("live.yaml", "Back: { code: same-text, spare_keys: [literal-secret, same-text] }");
    edit(&site, "topology.toml", "id =", "settings = 'live.yaml'\nid =");
    edit(&site, "topology.toml", "admin =", "env = ['TOKEN=front-secret']\nadmin =");
    weaver(&site, "deploy").ok();
    assert_eq!(holders("front-secret"), ["600", "", ""]);
    assert_eq!(holders("literal-secret"), ["", "600", "600"]);
    assert_eq!(holders("replaced-secret"), ["", "", ""]);
    assert_has(&site.weaver("call topology.toml Back.settings").ok(), &["same-text"]);
    assert_has(
        &on("h1", "cat /proc/$(systemctl show --value -p MainPID weaver-probe.front.a)/environ"),
        &["TOKEN=front-secret"],
    );

    site.write("key", "rotated");
    edit(&site, "live.yaml", "literal-secret", "later-secret");
    weaver(&site, "deploy").ok();
    let refusal = weaver(&site, "rollback")
        .ends(1, &["`Back.spare_keys.0` goes back", "in key goes back", "pass --yes"]);
    assert!(!refusal.contains("hunter2") && !refusal.contains("literal-secret"), "{refusal}");

    edit(&site, "topology.toml", "\":80\"", "':81'");
    edit(&site, "topology.toml", ", \"h3:9002\"", "");
    let losses = ["h3 is retired", "listener `web` will no longer be at :80 on h1"];
    weaver(&site, "deploy --dry-run").ends(0, &losses);
    let declined = on_terminal(&site, "deploy", "no");
    assert_has(
        &declined.stdout,
        &[&losses[..], &["Go on?", "nothing that is running has been touched"]].concat(),
    );
    assert_eq!((declined.code, running("h3")), (Some(1), "back".to_owned()));
    on_terminal(&site, "deploy", "yes").ok();
    assert_eq!(running("h3"), "");
    for secret in ["hunter2", "rotated", "literal-secret", "later-secret", "PRIVATE"] {
        let files =
            on("h3", &format!("grep -rlF {secret} /opt/weaver --exclude-dir=agents || true"));
        assert_eq!(files, "", "{secret}");
    }

    weaver(&site, "remove").ends(1, &["the app is stopped and removed on h1, h2", "pass --yes"]);
    assert_eq!(running("h1"), "front");
}

#[test]
fn a_component_with_no_state_moves_unasked_and_a_retired_host_comes_back_with_a_rollback() {
    let site = crate::site(&["weaver", "shop"]);
    site.config("weaver.toml", "./shop".as_ref(), "rollout = '1s'");
    let topology = std::fs::read_to_string(harness::root().join("examples/shop/three-hosts.toml"));
    site.write("topology.toml", &format!("tls.enabled = false\n{}", topology.unwrap()));
    weaver(&site, "deploy").ok();
    site.settle();
    assert_eq!(on("h1", "find /opt/weaver -name '*.key'"), "");
    harness::Shopper::new("h1:80", 1).buy();

    edit(&site, "topology.toml", "tls.enabled = false", "");
    edit(&site, "topology.toml", "\"Email\", ", "");
    edit(&site, "topology.toml", "\"Ads\"", "'Ads', 'Email'");
    weaver(&site, "deploy").ok();
    edit(&site, "topology.toml", "\"h2:9001\", ", "");
    weaver(&site, "deploy --yes").ok();
    assert_eq!(on("h2", "find /opt/weaver -name '*.key'"), "");
    weaver(&site, "rollback").ok();
    assert_eq!(running("h2"), "browse");

    edit(&site, "topology.toml", "h3:9002", "h1:9002");
    weaver(&site, "deploy").ends(1, &["`Carts` leaves h3, and its state stays behind there"]);
}
