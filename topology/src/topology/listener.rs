//! What a listener has besides its address.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;

use super::acme::Domains;
use crate::address::BindAddress;
use crate::credential;
use crate::name::NodeName;
use crate::private_file::PrivateFile;
use crate::reader::Table;
use crate::report::{Invalid, Report};
use crate::source::Located;

/// What the node does with a listener's connections before the app gets them.
#[derive(Clone, Debug, Default)]
pub struct ListenerOptions {
    /// Its certificate, if that is in files.
    pub files: Option<ListenerTls>,
    /// The names for which it gets a certificate by ACME.
    pub domains: Option<Located<Domains>>,
    /// Where plain HTTP is answered with a redirect.
    pub redirect: Option<Located<BindAddress>>,
    /// The networks whose connections begin with a header of the PROXY protocol.
    pub proxies: Vec<IpNet>,
}

impl ListenerOptions {
    pub(super) fn read(
        node: &NodeName,
        listener: &str,
        table: &mut Table<'_>,
        report: &mut Report,
    ) -> Self {
        let has = |key: &str| table.entries.iter().any(|entry| entry.key.value == key);
        let names_files = has("cert") || has("key");
        let names_domains = has("domains");
        let options = Self {
            files: ListenerTls::read(node, listener, table, report),
            domains: table.take("domains").and_then(|entry| Domains::read(entry, report)),
            redirect: table.take("redirect").and_then(|entry| entry.parsed(report)),
            proxies: table
                .take_list("proxy_protocol")
                .iter()
                .filter_map(|entry| Some(entry.parsed_with(network, report)?.value))
                .collect(),
        };
        if let Some(domains) = options.domains.as_ref().filter(|_| names_files) {
            let message = format!("listener `{listener}` has both `domains` and certificate files");
            let help =
                "keep `domains` to have Weaver get the certificate, or else `cert` and `key`";
            report.add(domains.place.error(message, help));
        }
        if let Some(redirect) = &options.redirect {
            if !names_files && !names_domains {
                let message = format!("listener `{listener}` has no HTTPS to redirect to");
                report.add(redirect.place.error(message, "give it `domains`, or `cert` and `key`"));
            } else if redirect.port == 0 {
                let message = "browsers cannot find a redirect on port 0";
                report.add(redirect.place.error(message, "write \":80\""));
            }
        }
        options
    }

    /// Whether it serves TLS.
    pub fn has_tls(&self) -> bool {
        self.files.is_some() || self.domains.is_some()
    }

    /// Whether a client at `address` must send a header of the PROXY protocol.
    pub fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

fn network(text: &str) -> Result<IpNet, Invalid> {
    text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
        let remedy = "list your balancers' addresses, like [\"10.0.0.5\", \"10.1.0.0/16\"]";
        Invalid::new(format!("`{text}` is neither an IP address nor a network"), remedy)
    })
}

/// A listener's `cert` and `key`.
#[derive(Clone, Debug)]
pub struct ListenerTls {
    /// The certificate, followed by any intermediates.
    pub cert: PrivateFile,
    /// Its private key.
    pub key: PrivateFile,
    /// False if the paths are absolute. The files are then on the host, where certbot, say, keeps them.
    pub is_shipped: bool,
}

impl ListenerTls {
    fn read(
        node: &NodeName,
        listener: &str,
        table: &mut Table<'_>,
        report: &mut Report,
    ) -> Option<Self> {
        let (cert, key) = match (table.take("cert"), table.take("key")) {
            (Some(cert), Some(key)) => (cert, key),
            (Some(only), None) | (None, Some(only)) => {
                let message = format!("listener `{listener}` has only one of `cert` and `key`");
                report.add(only.key.place.error(message, "give both, or for plain text neither"));
                return None;
            }
            (None, None) => return None,
        };
        let [is_shipped, ships_key] = [&cert, &key].map(|entry| {
            entry.value.as_str().is_none_or(|text| Path::new(text.trim()).is_relative())
        });
        if is_shipped != ships_key {
            let help = "write both as relative paths, to have them shipped, or both as absolute paths on the host";
            report.add(key.place.error("only one of `cert` and `key` is an absolute path", help));
        }
        let [cert, key] = [cert, key].map(|entry| {
            let credential = credential::for_listener(node, listener, &entry.key);
            Some(PrivateFile::new(entry.path(report)?, &credential))
        });
        Some(Self { cert: cert?, key: key?, is_shipped })
    }

    /// The certificate and the key.
    pub fn files(&self) -> [&PrivateFile; 2] {
        [&self.cert, &self.key]
    }
}
