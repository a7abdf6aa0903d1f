//! TLS on a listener, for the outside world.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{Acceptor, ClientHello, ResolvesServerCert};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use weaver_topology::{Invalid, ListenerTls, Problem};

use super::acme::{self, Store};
use super::crypto::provider;
use super::lifetime::Lifetime;
use super::pem;
use crate::os::reload::Reloading;

pub use tokio_rustls::server::TlsStream;

/// What an authority offers by ALPN when it comes with a challenge.
const CHALLENGE_PROTOCOL: &str = "acme-tls/1";

/// A listener's certificate and key, which may be renewed while it serves.
pub struct Certificate(Source);

enum Source {
    Files(Box<Reloading<Arc<CertifiedKey>, 2>>),
    Acme(Arc<Store>),
}

impl From<Store> for Certificate {
    fn from(store: Store) -> Self {
        Self(Source::Acme(Arc::new(store)))
    }
}

impl Certificate {
    /// An error names the file at fault.
    pub fn load(files: &ListenerTls) -> Result<Self, Problem> {
        let place = &files.cert.path.place;
        let [cert, key] = files.files().map(|file| file.path.value.clone());
        let parse = move |[chain, private]: &[Vec<u8>; 2]| {
            let (chain, private) = pem::identity((chain, &cert), (private, &key))?;
            CertifiedKey::from_der(chain, private, &provider()).map(Arc::new).map_err(|error| {
                Invalid::new(
                    format!("{} cannot be used: {error}", cert.display()),
                    "get a new certificate",
                )
            })
        };
        let files = files.files().map(|file| (file.path.value.clone(), file.credential.clone()));
        let loaded = Reloading::load(files, parse)
            .map_err(|invalid| place.error(invalid.cause, invalid.remedy))?;
        Ok(Self(Source::Files(Box::new(loaded.unless_flawed(flaw)))))
    }

    /// Where it is kept, if it comes by ACME.
    pub fn store(&self) -> Option<&Arc<Store>> {
        if let Source::Acme(store) = &self.0 { Some(store) } else { None }
    }

    fn key(&self) -> Option<Arc<CertifiedKey>> {
        match &self.0 {
            Source::Files(files) => Some(files.get()),
            Source::Acme(store) => store.key(),
        }
    }

    /// When it is valid; `None` until the first has been issued.
    pub fn lifetime(&self) -> Option<Lifetime> {
        Lifetime::of(self.key()?.cert.first()?)
    }

    /// Why clients will refuse it at this time, if they will.
    pub fn flaw(&self) -> Option<&'static str> {
        flaw(&self.key()?)
    }

    /// The names that it is meant for. Those of files may be wildcards.
    pub fn names(&self) -> Vec<String> {
        let in_files = |leaf: &webpki::EndEntityCert<'_>| {
            leaf.valid_dns_names().map(str::to_ascii_lowercase).collect()
        };
        self.store().map_or_else(
            || self.with_leaf(in_files).unwrap_or_default(),
            |store| store.domains().names().to_vec(),
        )
    }

    /// Whether `host`, a name in lower case or an IP address, is one that it is meant for.
    pub fn is_for(&self, host: &str) -> bool {
        let is_named = |leaf: &webpki::EndEntityCert<'_>| {
            ServerName::try_from(host)
                .is_ok_and(|name| leaf.verify_is_valid_for_subject_name(&name).is_ok())
        };
        self.store().map_or_else(
            || self.with_leaf(is_named).unwrap_or(false),
            |store| store.domains().names().iter().any(|name| name == host),
        )
    }

    fn with_leaf<T>(&self, read: impl FnOnce(&webpki::EndEntityCert<'_>) -> T) -> Option<T> {
        Some(read(&self.key()?.cert.first()?.try_into().ok()?))
    }
}

fn flaw(key: &Arc<CertifiedKey>) -> Option<&'static str> {
    Lifetime::of(key.cert.first()?)?.flaw()
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.key()
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}

/// The server's side of TLS 1.2 and 1.3. It answers an authority's challenges by itself.
#[derive(Clone)]
pub struct TlsAcceptor {
    config: Arc<ServerConfig>,
    /// Where the answers to challenges are.
    https_dir: Arc<PathBuf>,
}

impl TlsAcceptor {
    /// With these protocols on offer by ALPN.
    pub fn new(
        certificate: Arc<Certificate>,
        protocols: &[&str],
        https_dir: PathBuf,
    ) -> io::Result<Self> {
        Ok(Self { config: server_config(certificate, protocols)?, https_dir: Arc::new(https_dir) })
    }

    /// Shakes hands. A challenge ends in an error once it has been answered. The caller bounds the time.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let Some(answer) = self.answer_to(&start.client_hello()) else {
            return start.into_stream(Arc::clone(&self.config)).await;
        };
        let answer = Arc::new(SingleCertAndKey::from(answer));
        start.into_stream(server_config(answer, &[CHALLENGE_PROTOCOL])?).await?.shutdown().await?;
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    fn answer_to(&self, hello: &ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let is_challenge = hello.alpn()?.eq([CHALLENGE_PROTOCOL.as_bytes()]);
        let name = hello.server_name().filter(|_| is_challenge)?;
        let challenge = acme::find_challenge(&self.https_dir, |challenge| challenge.name == name)?;
        challenge.certificate.load().ok()
    }
}

fn server_config(
    certificate: Arc<dyn ResolvesServerCert>,
    protocols: &[&str],
) -> io::Result<Arc<ServerConfig>> {
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let mut config =
        builder.map_err(io::Error::other)?.with_no_client_auth().with_cert_resolver(certificate);
    config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
    Ok(Arc::new(config))
}

/// A client that takes any certificate. It is only for a rollout's checks, which hand the node its end
/// of the connection themselves, and so know who is there.
pub fn unverified_client(socket: std::net::TcpStream) -> io::Result<impl Read + Write> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder
        .map_err(io::Error::other)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Any));
    let name = ServerName::try_from("localhost").map_err(io::Error::other)?;
    let connection = rustls::ClientConnection::new(Arc::new(config.with_no_client_auth()), name);
    Ok(rustls::StreamOwned::new(connection.map_err(io::Error::other)?, socket))
}

/// A client for `host`, whose certificate must be from an authority in the PEM file `authorities`.
pub fn client(
    socket: std::net::TcpStream,
    host: &str,
    authorities: &[u8],
) -> io::Result<impl Read + Write + use<>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(authorities).flatten());
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder.map_err(io::Error::other)?.with_root_certificates(roots);
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let connection = rustls::ClientConnection::new(Arc::new(config.with_no_client_auth()), name);
    Ok(rustls::StreamOwned::new(connection.map_err(io::Error::other)?, socket))
}

#[derive(Debug)]
struct Any;

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Any {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
