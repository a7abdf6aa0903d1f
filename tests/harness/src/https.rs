//! A certificate authority for listeners, and a client that trusts it alone.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::Site;
use crate::http::{self, Response};

const NAME: &str = "web.test";

/// A connection whose handshake has ended.
pub type Secure = StreamOwned<ClientConnection, TcpStream>;

/// Makes certificates, and connections to those who show one.
#[derive(Clone)]
pub struct Authority(Arc<CertifiedIssuer<'static, KeyPair>>);

impl Default for Authority {
    fn default() -> Self {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Self(Arc::new(CertifiedIssuer::self_signed(own, KeyPair::generate().unwrap()).unwrap()))
    }
}

impl Authority {
    /// Writes `web.pem` and `web.key`, which last for this many days, and its own `ca.pem`.
    pub fn issue(&self, site: &Site, days: i64) {
        let (mut own, key) = (
            CertificateParams::new([NAME, "127.0.0.1"].map(str::to_owned)).unwrap(),
            KeyPair::generate().unwrap(),
        );
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
        let end = Duration::from_secs(now.saturating_add_signed(days * 86_400 + 3600));
        own.not_after = (SystemTime::UNIX_EPOCH + end).into();
        site.write("web.pem", &own.signed_by(&key, &self.0).unwrap().pem());
        site.write("ca.pem", &self.0.pem());
        site.write("web.key", &key.serialize_pem());
    }

    /// Connects, and offers these protocols by ALPN.
    pub fn connect(&self, address: &str, protocols: &[&str]) -> io::Result<Secure> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[allow(deprecated, reason = "only some versions of rustls deprecate ring")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let mut config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        let mut tls = ClientConnection::new(Arc::new(config), NAME.try_into().unwrap()).unwrap();
        let mut socket = TcpStream::connect(address)?;
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        tls.complete_io(&mut socket)?;
        Ok(StreamOwned::new(tls, socket))
    }

    /// Makes a request whose first line starts with `line`, as a browser would.
    pub fn request(&self, address: &str, line: &str, body: &str) -> io::Result<Response> {
        http::exchange(
            || self.connect(address, &["h2", "http/1.1"]),
            line,
            &["Host: web.test"],
            body,
        )
    }
}
