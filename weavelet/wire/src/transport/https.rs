//! TLS on a listener, for the outside world.

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme};
use weaver_topology::{Invalid, ListenerTls, Problem};

use super::crypto::provider;
use super::lifetime::Lifetime;
use super::pem;
use crate::os::reload::Reloading;

pub use tokio_rustls::TlsAcceptor;
pub use tokio_rustls::server::TlsStream;

/// A listener's certificate and key, read again when the files change.
pub struct Certificate(Reloading<Arc<CertifiedKey>, 2>);

impl Certificate {
    /// An error names the file at fault.
    pub fn load(files: &ListenerTls) -> Result<Arc<Self>, Problem> {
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
        Ok(Arc::new(Self(loaded.unless_flawed(flaw))))
    }

    /// When it is valid.
    pub fn lifetime(&self) -> Option<Lifetime> {
        Lifetime::of(self.0.get().cert.first()?)
    }

    /// Why clients will refuse it at this time, if they will.
    pub fn flaw(&self) -> Option<&'static str> {
        flaw(&self.0.get())
    }

    /// For TLS 1.2 and 1.3, with these protocols on offer by ALPN.
    pub fn acceptor(self: &Arc<Self>, protocols: &[&str]) -> io::Result<TlsAcceptor> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let mut config = builder
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::clone(self) as _);
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Ok(Arc::new(config).into())
    }
}

fn flaw(key: &Arc<CertifiedKey>) -> Option<&'static str> {
    Lifetime::of(key.cert.first()?)?.flaw()
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.get())
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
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
