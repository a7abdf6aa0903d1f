//! Debian's `pebble`, an ACME authority for tests, with a name server that only it asks.

use serde_json::json;

use crate::https::{Authority, Browser};
use crate::{Process, Site, http, wait_for};

/// Both end when this is dropped.
pub struct Pebble {
    /// The URL of its directory.
    pub directory: String,
    /// Trusts the certificates that it issues.
    pub browser: Browser,
    /// The authority itself.
    pub process: Process,
    _names: Process,
    site: Site,
}

impl Pebble {
    /// On `ip`. It issues certificates that last for `seconds`, and makes its challenges on these ports.
    pub fn start(ip: &str, seconds: u64, [http_port, tls_port]: [u16; 2]) -> Self {
        let site = Site::empty();
        let own = Authority::default();
        own.issue(&site, 1);
        let address = format!("{ip}:{}", site.port("acme"));
        let config = json!({ "pebble": {
            "listenAddress": address,
            "managementListenAddress": site.address("roots"),
            "certificate": "web.pem",
            "privateKey": "web.key",
            "httpPort": http_port,
            "tlsPort": tls_port,
            "certificateValidityPeriod": seconds,
        }});
        site.write("pebble.json", &config.to_string());
        let mut names = site.program("pebble-challtestsrv");
        names.args(["-dns01", &site.address("dns"), "-management", &site.address("names")]);
        for flag in ["-http01", "-https01", "-tlsalpn01", "-defaultIPv4", "-defaultIPv6"] {
            names.args([flag, ""]);
        }
        let mut pebble = site.program("pebble");
        pebble.args(["-config", "pebble.json", "-dnsserver", &site.address("dns")]);
        pebble.envs([
            ("PEBBLE_VA_NOSLEEP", "1"),
            ("PEBBLE_WFE_NONCEREJECT", "0"),
            ("PEBBLE_AUTHZREUSE", "0"),
        ]);
        let [names, process] = [names, pebble].each_mut().map(Process::spawn);
        let root = wait_for("Pebble is up", || {
            own.request(&address, "GET /dir", "").ok()?;
            own.request(&site.address("roots"), "GET /roots/0", "").ok()
        });
        let browser = Browser::trusting(&root.body);
        Self { directory: format!("https://{address}/dir"), browser, process, _names: names, site }
    }

    /// Gives `site` the root for the directory, and returns the topology's `[acme]`.
    pub fn table(&self, site: &Site) -> String {
        site.write("root.pem", &self.site.read("ca.pem"));
        format!(
            "[acme]\nemail = 'ops@web.test'\ndirectory = '{}'\nca = 'root.pem'\n",
            self.directory
        )
    }

    /// Has `name` lead to these addresses.
    pub fn point(&self, name: &str, addresses: &[&str]) {
        let body = json!({ "host": format!("{name}."), "addresses": addresses }).to_string();
        for line in ["POST /clear-a", "POST /add-a"] {
            let ask = || http::request(self.site.address("names"), line, &[], &body).ok();
            assert_eq!(wait_for("its name server is up", ask).status, 200);
        }
    }

    /// How many orders it has taken, and how many certificates it has issued.
    pub fn counts(&self) -> [usize; 2] {
        ["Added order", "Issued certificate"].map(|line| self.process.log().matches(line).count())
    }
}
