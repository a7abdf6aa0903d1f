//! Certificate files as OpenSSL makes them and people join them, with OpenSSL as the client.

use harness::{Output, Site};

const CHECK: &str = "check weaver.toml topology.toml";
const TOPOLOGY: &str = r#"
[nodes.all]
address = "localhost:<all>"
components = ["Main", "Middle", "Back"]
listeners.web = { address = "127.0.0.1:<web>", cert = "web.pem", key = "web.key" }
"#;

/// Defines `make NAME CURVE ARGUMENTS`, which writes a key and a certificate that lasts six days.
const MAKE: &str = r#"set -e
make() { openssl req -x509 -nodes -days 6 -newkey ec -pkeyopt "ec_paramgen_curve:$2" -subj "/CN=$1" -keyout "$1.key" -out "$1.crt" "${@:3}"; }
"#;

fn bash(site: &Site, script: &str) -> Output {
    Output::of(site.program("bash").args(["-c", &format!("{MAKE}{script}")]))
}

fn with_chain() -> Site {
    let site = Site::new("probe", "", TOPOLOGY);
    let script = "make root P-256; make middle P-384 -CA root.crt -CAkey root.key
        make site P-256 -CA middle.crt -CAkey middle.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:web.test";
    bash(&site, script).ok();
    site
}

#[test]
fn a_chain_is_served_whole_however_it_was_joined() {
    let site = with_chain();
    let verify = format!(
        "openssl s_client -connect {} -CAfile root.crt -verify_hostname web.test -verify_return_error </dev/null",
        site.address("web")
    );
    for (script, is_whole) in [
        ("cat site.crt", false),
        ("cat site.crt middle.crt", true),
        ("head -c -1 site.crt; cat middle.crt", true),
        ("cat site.crt; sed 's/^/    /' middle.crt", true),
        (r"printf '\xef\xbb\xbf'; cat site.crt middle.crt | sed 's/$/\r/'", true),
        ("cat site.crt middle.crt | iconv -t utf-16", true),
        ("cat root.crt middle.crt site.key site.crt", true),
    ] {
        bash(&site, &format!("({script}) >web.pem; cp site.key web.key")).ok();
        let checked = site.weaver(CHECK).ends(0, &[]);
        assert!(!checked.contains("warning"), "{script}: {checked}");
        let _node = site.start(["all"]);
        assert_eq!(bash(&site, &verify).code == Some(0), is_whole, "{script}");
    }
}

#[test]
fn a_file_that_cannot_be_served_is_named_for_what_it_is() {
    let site = with_chain();
    for (script, expected) in [
        ("make web P-521; mv web.crt web.pem", ["on the curve P-521", "P-256, P-384"]),
        (
            "openssl x509 -in site.crt -outform der -out web.pem",
            ["in DER", "openssl x509 -inform der"],
        ),
        ("openssl pkey -in site.key -outform der -out web.key", ["in DER", "openssl pkey"]),
        (
            "openssl pkcs12 -export -in site.crt -inkey site.key -passout pass:a -out web.pem",
            ["in PFX", "openssl pkcs12"],
        ),
        ("openssl req -new -key site.key -subj /CN=a -out web.pem", ["a request for", "sent back"]),
        (
            "openssl req -new -key site.key -subj /CN=a | openssl x509 -req -key site.key -out web.pem",
            ["version 1", "subjectAltName"],
        ),
        (
            "openssl pkey -in site.key -aes128 -passout pass:abcd -out web.key",
            ["passphrase", "openssl pkey"],
        ),
        ("openssl crl2pkcs7 -nocrl -certfile middle.crt >>web.pem", ["PKCS7", "-print_certs"]),
        ("head -n 3 middle.crt >>web.pem", ["cut short", "copy it again"]),
        ("tail -n +2 middle.crt >>web.pem", ["cut short", "copy it again"]),
        ("cp site.key web.pem; cp site.crt web.key", ["but a key", "swapped"]),
        ("cp root.key web.key", ["web.key is not the key of", "made for"]),
    ] {
        bash(&site, &format!("cp site.crt web.pem; cp site.key web.key; {script}")).ok();
        site.weaver(CHECK).ends(78, &expected);
    }
}
