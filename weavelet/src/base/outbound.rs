//! HTTP to services beyond the app, such as a collector or a certificate authority.

use std::path::Path;

use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::client::WantsClientCert;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore};
use weavelet_wire::transport::{crypto, pem};

pub(crate) type Connector = HttpsConnector<HttpConnector>;

/// TLS for `url` that trusts the certificates in a file, which is given with its path, or else the system's.
pub(crate) fn trusting(
    url: &str,
    roots: Option<(&[u8], &Path)>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
    let builder = ClientConfig::builder_with_provider(crypto::provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    if roots.is_none() && url.starts_with("https:") {
        return builder.with_native_roots().map_err(|error| {
            format!("no root certificates: {error}; install the package `ca-certificates`")
        });
    }
    let mut store = RootCertStore::empty();
    if let Some((bytes, path)) = roots {
        let found = pem::certificates(bytes, path).map_err(|invalid| invalid.to_string())?;
        store.add_parsable_certificates(found);
    }
    Ok(builder.with_root_certificates(store))
}

pub(crate) fn connector(tls: ClientConfig) -> Connector {
    HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_all_versions().build()
}
