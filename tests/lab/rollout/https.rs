//! A certificate that is kept on the host, and a server that has a socket of its own.

use harness::https::Authority;
use harness::{Output, eventually, http};

use super::{assert_smooth, probe, weaver};
use crate::{copy, load, on};

const KEYS: &str = "/etc/letsencrypt/live";

#[test]
fn a_certificate_on_the_host_is_renewed_with_no_restart_and_any_server_is_rolled_out() {
    let (site, old, new) = (probe(), Authority::default(), Authority::default());
    let topology = site.read("topology.toml");
    let release = |way: &str, listener: &str| {
        let config = format!(
            "name = 'probe'\nrollout = '1s'\nargs = ['timer', 'servers']\n[Outside]\nwith = '{way}'"
        );
        site.config("weaver.toml", "./probe".as_ref(), &config);
        let edge =
            "[nodes.edge]\naddress = ':9003'\ndial_address = 'h2:9003'\ncomponents = ['Outside']";
        let checks = "[rollout]\nchecks = [{ listener = 'outside', path = '/peer' }]";
        site.write(
            "topology.toml",
            &format!("{topology}{edge}\nlisteners.outside = {listener}\n{checks}"),
        );
        // The move to port 443 gives up the first address.
        weaver(&site, if listener.contains("443") { "deploy --yes" } else { "deploy" }).ok();
    };
    release("axum", "':8080'");
    let requests = load("h2:8080", "/peer");
    release("tokio", "':8080'");
    assert_eq!(http::get("h2:8080", "/peer").unwrap().body, "127.0.0.1");
    release("axum", "':8080'");
    assert_smooth(requests);

    old.issue(&site, 90);
    copy(&site, "web.pem web.key", "h2", KEYS);
    on("h2", "cd /etc/letsencrypt; mkdir archive; chmod -R go-rwx live archive");
    release(
        "axum",
        &format!("{{ address = ':443', cert = '{KEYS}/web.pem', key = '{KEYS}/web.key' }}"),
    );
    assert!(old.request("h2:443", "GET /peer", "").unwrap().body.ends_with("10.77.0.1"));

    new.issue(&site, 90);
    for name in ["web.pem", "web.key"] {
        Output::of(
            site.program("sh").args(["-c", &format!("ssh h2 'cat > {KEYS}/{name}' < {name}")]),
        )
        .ok();
    }
    eventually("it shows the new one", || new.connect("h2:443", &[]).is_ok());
    assert_eq!(
        on("h2", "find /etc/letsencrypt/live /var/lib/weaver/probe/ -type f -perm /077"),
        ""
    );
    assert_eq!(on("h2", "journalctl -qu 'weaver-*.renew.service' -u none"), "");

    weaver(&site, "remove --yes").ok();
    assert_eq!(on("h2", "find /etc/systemd/system -name 'weaver*'"), "");
}
