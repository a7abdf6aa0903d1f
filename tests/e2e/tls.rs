//! Mutual TLS lets no stranger in.

use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use harness::{Site, assert_has};
use rcgen::{CertificateParams, Issuer, KeyPair};

use crate::{ONE, THREE, probe, served_by};

fn secured(topology: &str) -> Site {
    let site = probe("", &format!("{topology}[tls]\ndir = 'pki'"));
    site.weaver("certs topology.toml").ok();
    site
}

/// Has the authority in `pki` issue a certificate for `front`, into `dir`.
fn issue(site: &Site, dir: &str, name: &str, last_year: i32) {
    issue_to(site, &format!("{dir}/front"), name, |own| {
        own.not_after = rcgen::date_time_ymd(last_year, 1, 1)
    });
    site.write(&format!("{dir}/ca.pem"), &site.read("pki/ca.pem"));
}

fn issue_to(site: &Site, stem: &str, name: &str, change: impl FnOnce(&mut CertificateParams)) {
    let authority = Issuer::from_ca_cert_pem(
        &site.read("pki/ca.pem"),
        KeyPair::from_pem(&site.read("pki/ca.key")).unwrap(),
    )
    .unwrap();
    let (mut params, key) =
        (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    change(&mut params);
    site.write(&format!("{stem}.key"), &key.serialize_pem());
    site.write(&format!("{stem}.pem"), &params.signed_by(&key, &authority).unwrap().pem());
}

#[test]
fn certs_adds_and_renews_and_keeps_the_authority() {
    let site = probe("", &format!("{THREE}[tls]\ndir = 'pki'"));
    site.weaver("check weaver.toml topology.toml")
        .ends(78, &["ca.pem", "run `weaver certs topology.toml`"]);
    assert_has(
        &site.weaver("certs topology.toml --days 10").ok(),
        &["made the authority", "front.pem", "operator.pem"],
    );
    for key in ["ca", "front", "operator"] {
        assert_eq!(
            site.path(&format!("pki/{key}.key")).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let kept = || ["pki/ca.pem", "pki/ca.key", "pki/front.key"].map(|name| site.read(name));
    let before = kept();
    assert_has(&site.weaver("certs topology.toml").ok(), &["renewed", "front.pem"]);
    assert_eq!(site.weaver("certs topology.toml").ok(), "all certificates are good\n");
    site.write(
        "topology.toml",
        &(site.read("topology.toml")
            + "\n[nodes.extra]\naddress = 'localhost:1'\ncomponents = ['Back']"),
    );
    assert_eq!(site.weaver("certs topology.toml").ok().lines().count(), 1);
    assert_eq!(kept(), before);

    std::fs::remove_file(site.path("pki/ca.pem")).unwrap();
    site.weaver("certs topology.toml").ends(78, &["--new-authority"]);
}

#[test]
fn no_new_authority_overwrites_an_earlier_one() {
    let site = secured(THREE);
    let earlier = ["old", "2.old", "3.old"].map(|suffix| {
        let files = ["pki/ca.key", "pki/ca.pem"].map(|name| (name, site.read(name)));
        site.weaver("certs topology.toml --new-authority").ok();
        files.map(|(name, text)| (format!("{name}.{suffix}"), text))
    });
    for (name, text) in earlier.as_flattened() {
        assert_eq!(&site.read(name), text, "{name}");
    }
}

#[test]
fn nodes_talk_by_name_and_by_ip_and_only_the_operator_may_ask() {
    let site = secured(&THREE.replace("localhost:<back>", "127.0.0.1:<back>"));
    let [front, ..] = &site.start(["front", "middle", "back"]);
    assert_eq!(served_by(&site, "/relay"), "back");
    site.settle();

    for (from, to) in
        [("ca.pem", "ca.pem"), ("back.pem", "operator.pem"), ("back.key", "operator.key")]
    {
        site.write(&format!("stolen/{to}"), &site.read(&format!("pki/{from}")));
    }
    assert_has(
        &site.weaver("status topology.toml --tls-dir stolen").stdout,
        &["needs the operator's certificate"],
    );
    front.wait_for("refused a request");
    site.weaver("call topology.toml Back.settings --tls-dir stolen")
        .ends(1, &["needs the operator's certificate"]);
}

#[test]
fn strangers_are_refused_with_the_cause_logged() {
    let site = secured(THREE);
    let [back] = site.start(["back"]);
    site.write("plain.toml", THREE);
    site.write("foreign.toml", &format!("{THREE}[tls]\ndir = 'foreign'"));
    site.weaver("certs foreign.toml").ok();
    site.write("foreign/ca.pem", &site.read("pki/ca.pem"));
    issue(&site, "expired", "front.weaver", 2001);
    issue(&site, "posing", "middle.weaver", 2999);
    let strangers = [
        ("plain.toml", "the peer speaks plain text"),
        ("foreign.toml", "the certificate is from another authority"),
        ("topology.toml --tls-dir expired", "the certificate has expired"),
        (
            "topology.toml --tls-dir posing",
            "claims to be node `front`, but its certificate is for middle.weaver",
        ),
    ];
    for (how, cause) in strangers {
        let front = site.spawn(&format!("exec weaver.toml {how} front"));
        front.wait_for(" ready ");
        back.wait_for(cause);
        assert_eq!(site.get("/work?timeout=100&token=a").status, 502);
    }
    assert_eq!(site.read("state/journal"), "");
}

#[test]
fn a_node_may_call_only_what_its_components_depend_on() {
    let site = secured(THREE);
    // In the callee's topology, `front` hosts nothing that needs `Back`.
    let strict = THREE.replace("nodes.front", "nodes.real")
        + "[nodes.front]\naddress = 'localhost:1'\ncomponents = ['Back']\n[tls]\ndir = 'pki'";
    site.write("strict.toml", &strict);
    let (_front, back) = (site.start(["front"]), site.spawn("exec weaver.toml strict.toml back"));
    let denied = site.get("/work").json();
    assert_eq!(
        (denied["kind"].as_str(), denied["may_have_run"].as_bool()),
        (Some("denied"), Some(false))
    );
    back.wait_for("no component of node `front` depends on `Back`");
}

#[test]
fn a_certificate_from_the_users_own_authority_is_picked_up_without_a_restart() {
    let site = secured(THREE);
    issue(&site, "pki", "front.weaver", 2001);
    let [front, back] = site.start(["front", "back"]);
    back.wait_for("the certificate has expired");
    issue(&site, "pki", "front.weaver", 2999);
    assert_eq!(served_by(&site, "/work"), "back");
    front.wait_for("loaded the changed TLS files");
}

#[test]
fn a_certificate_that_is_good_for_only_one_use_is_found_and_replaced() {
    use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
    for only in [ClientAuth, ServerAuth] {
        let (site, flaw) = (secured(THREE), "not good for both server and client use");
        issue_to(&site, "pki/back", "back.weaver", |own| own.extended_key_usages = vec![only]);
        site.weaver("check weaver.toml topology.toml").ends(0, &["node `back`", flaw]);
        site.exec("back").wait_for(flaw);
        assert_has(&site.weaver("certs topology.toml").ok(), &["renewed", "back.pem"]);
    }
}

#[test]
fn whoever_is_refused_for_a_certificate_that_is_not_valid_yet_is_pointed_at_the_clocks() {
    let site = secured(THREE);
    for holder in ["operator", "front"] {
        let early = |own: &mut CertificateParams| own.not_before = rcgen::date_time_ymd(2999, 1, 1);
        issue_to(&site, &format!("pki/{holder}"), &format!("{holder}.weaver"), early);
    }
    let [front, _back] = site.start(["front", "back"]);
    let cause = "not valid yet; check the clocks";
    front.wait_for(&format!("this side's certificate for expired, or {cause}"));
    assert_eq!(site.weaver("status topology.toml").stdout.matches(cause).count(), 2);
}

#[test]
fn a_certificate_warns_when_its_end_is_near() {
    let site = probe("", &format!("tls.dir = 'pki'\n{ONE}"));
    site.weaver("certs topology.toml --days 6").ok();
    let [node] = site.start(["all"]);
    let status = site.weaver("status topology.toml");
    assert!(!(status.stderr + &status.stdout + &node.log()).contains("expires"));
    node.stop().ok();

    let end = SystemTime::now() + Duration::from_secs(20 * 86_400);
    for holder in ["all", "operator"] {
        issue_to(&site, &format!("pki/{holder}"), &format!("{holder}.weaver"), |params| {
            params.not_after = end.into()
        });
    }
    let [node] = site.start(["all"]);
    node.wait_for("expires in 19 days");
    let status = site.weaver("status topology.toml");
    assert_has(&status.stderr, &["the operator's certificate expires in 19 days"]);
    assert_has(&status.ok(), &["all: its certificate expires in 19 days"]);
    let metric = site.weaver("metrics topology.toml certificate_expiry").ok();
    let expires: f64 = metric.split_whitespace().last().unwrap().parse().unwrap();
    assert_eq!(expires as u64, end.duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs());
}
