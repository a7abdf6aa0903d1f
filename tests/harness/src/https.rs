//! A certificate authority for listeners, and a client that trusts one authority alone.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::http::{self, Response};
use crate::{Clients, Load, Site};

/// The name that clients ask for, unless they are given another.
pub const NAME: &str = "web.test";

/// A connection whose handshake has ended.
pub type Secure = StreamOwned<ClientConnection, TcpStream>;

/// A key of the kind that nodes make for ACME.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

/// Makes certificates, and connections to those who show one.
#[derive(Clone)]
pub struct Authority(Arc<CertifiedIssuer<'static, KeyPair>>);

impl Default for Authority {
    fn default() -> Self {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        Self(Arc::new(CertifiedIssuer::self_signed(own, new_key()).unwrap()))
    }
}

impl Authority {
    /// Writes `web.pem` and `web.key`, which last for this many days, and its own `ca.pem`.
    pub fn issue(&self, site: &Site, days: i64) {
        let (mut own, key) = (
            CertificateParams::new(
                [NAME, "*.wild.test", "127.0.0.1", "10.77.0.1"].map(str::to_owned),
            )
            .unwrap(),
            new_key(),
        );
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs();
        let end = Duration::from_secs(now.saturating_add_signed(days * 86_400 + 3600));
        own.not_after = (SystemTime::UNIX_EPOCH + end).into();
        site.write("web.pem", &own.signed_by(&key, &self.0).unwrap().pem());
        site.write("ca.pem", &self.0.pem());
        site.write("web.key", &key.serialize_pem());
    }

    /// A client that trusts it.
    pub fn browser(&self) -> Browser {
        Browser::trusting(&self.0.pem())
    }

    /// Connects, and offers these protocols by ALPN.
    pub fn connect(&self, address: &str, protocols: &[&str]) -> io::Result<Secure> {
        self.browser().secure(TcpStream::connect(address)?, protocols)
    }

    /// Makes a request whose first line starts with `line`, as a browser would.
    pub fn request(&self, address: &str, line: &str, body: &str) -> io::Result<Response> {
        self.browser().request(address, line, body)
    }
}

/// A client that trusts one root, and asks for one name. It never resumes a session.
#[derive(Clone)]
pub struct Browser {
    root: CertificateDer<'static>,
    name: String,
}

impl Browser {
    /// With a root in PEM.
    pub fn trusting(root: &str) -> Self {
        Self {
            root: CertificateDer::from_pem_slice(root.as_bytes()).unwrap(),
            name: NAME.to_owned(),
        }
    }

    /// The same for another name.
    pub fn asking_for(&self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self.clone() }
    }

    /// Shakes hands, and offers these protocols by ALPN.
    pub fn secure(&self, mut socket: TcpStream, protocols: &[&str]) -> io::Result<Secure> {
        let mut roots = RootCertStore::empty();
        roots.add(self.root.clone()).unwrap();
        #[allow(deprecated, reason = "only some versions of rustls deprecate ring")]
        let mut provider = rustls::crypto::ring::default_provider();
        // Browsers prefer it.
        provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions();
        let mut config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        let name = self.name.clone().try_into().unwrap();
        let mut tls = ClientConnection::new(Arc::new(config), name).unwrap();
        socket.set_read_timeout(Some(crate::PATIENCE))?;
        socket.set_nodelay(true)?;
        tls.complete_io(&mut socket)?;
        Ok(StreamOwned::new(tls, socket))
    }

    /// Makes a request whose first line starts with `line`.
    pub fn request(&self, address: &str, line: &str, body: &str) -> io::Result<Response> {
        let connect = || self.secure(TcpStream::connect(address)?, &["http/1.1"]);
        http::exchange(connect, line, &[&format!("Host: {}", self.name)], body)
    }

    /// The certificate that `address` shows, if that is trusted.
    pub fn certificate(&self, address: &str) -> Option<Vec<u8>> {
        let secure = self.secure(TcpStream::connect(address).ok()?, &[]).ok()?;
        Some(secure.conn.peer_certificates()?.first()?.to_vec())
    }

    /// Clients that get `path` from each of `addresses` in turn.
    pub fn load(&self, clients: Clients, addresses: &[&str], path: &str) -> Load {
        Load::with(clients, || {
            let browser = self.clone();
            let addresses = Vec::from_iter(addresses.iter().map(ToString::to_string));
            let line = format!("GET {path}");
            move |n: usize| browser.request(&addresses[n % addresses.len()], &line, "")
        })
    }
}
