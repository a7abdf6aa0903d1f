//! `cert` and `key` of a listener.

use std::path::Path;

use crate::credential;
use crate::name::NodeName;
use crate::private_file::PrivateFile;
use crate::reader::Table;
use crate::report::Report;

/// What makes a listener serve TLS.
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
    pub(super) fn read(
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
            Some(PrivateFile { path: entry.path(report)?, credential })
        });
        Some(Self { cert: cert?, key: key?, is_shipped })
    }

    /// The certificate and the key.
    pub fn files(&self) -> [&PrivateFile; 2] {
        [&self.cert, &self.key]
    }
}
