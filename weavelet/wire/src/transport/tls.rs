//! Mutual TLS between nodes.
//!
//! A certificate says who its holder is with the DNS name `NODE.weaver` or `operator.weaver`.
//! Addresses play no part, so a node can be dialled by any name or IP.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use weaver_topology::{Invalid, NodeName, TlsFiles, credential};

use super::crypto::provider;
use super::lifetime::Lifetime;
use super::pem;
use super::socket::Socket;
use crate::os::reload::Reloading;

/// The holder of the operator's certificate.
pub const OPERATOR: &str = "operator";

/// The holder of a certificate that can only look.
pub const VIEWER: &str = "viewer.operator";

/// How much rustls may encrypt before it writes: enough for a batch of frames to take one system call.
const WRITE_BUFFER: usize = 256 << 10;

/// The DNS name in the certificate of `holder`: a node, [`OPERATOR`] or [`VIEWER`].
pub fn certificate_name(holder: &str) -> String {
    format!("{}.weaver", holder.to_ascii_lowercase())
}

/// The names in a peer's verified certificate.
#[derive(Clone, Debug)]
pub struct Credentials(Vec<String>);

impl Credentials {
    fn of(certificate: &CertificateDer<'_>) -> Self {
        let parsed = webpki::EndEntityCert::try_from(certificate);
        let names = parsed.iter().flat_map(|parsed| parsed.valid_dns_names());
        Self(names.map(str::to_ascii_lowercase).collect())
    }

    /// Whether the peer is `holder`. A wildcard makes it nobody.
    pub fn is(&self, holder: &str) -> bool {
        self.0.contains(&certificate_name(holder))
    }
}

impl std::fmt::Display for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.is_empty() { f.write_str("no DNS name") } else { f.write_str(&self.0.join(", ")) }
    }
}

/// One party's certificate, key and authority, read again when the files change.
pub struct Tls(Reloading<Configs, 3>);

#[derive(Clone)]
struct Configs {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    /// Why peers will refuse this certificate.
    flaw: Option<String>,
    lifetime: Option<Lifetime>,
}

impl Tls {
    /// Reads the files of `holder`. An error names the file at fault.
    pub fn load(files: TlsFiles, holder: &str) -> Result<Self, Invalid> {
        let TlsFiles { ca, cert, key } = files.clone();
        let names =
            [(ca, credential::TLS_CA), (cert, credential::TLS_CERT), (key, credential::TLS_KEY)];
        let (names, holder) =
            (names.map(|(path, name)| (path, name.to_owned())), holder.to_owned());
        Reloading::load(names, move |contents| Configs::new(&files, contents, &holder)).map(Self)
    }

    /// Why peers will refuse this party's certificate, if they will.
    pub fn flaw(&self) -> Option<String> {
        self.0.get().flaw
    }

    /// When this party's certificate is valid.
    pub fn lifetime(&self) -> Option<Lifetime> {
        self.0.get().lifetime
    }

    pub(crate) async fn connect(
        &self,
        socket: Socket,
        node: &NodeName,
    ) -> io::Result<client::TlsStream<BufReader<Socket>>> {
        let name =
            ServerName::try_from(certificate_name(node.as_str())).map_err(io::Error::other)?;
        let connecting = TlsConnector::from(self.0.get().client).connect(name, read_ahead(socket));
        let mut stream = connecting.await.map_err(explain)?;
        stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER));
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        if !chain.first().is_some_and(|certificate| Credentials::of(certificate).is(node.as_str()))
        {
            return Err(refusal("a wildcard certificate names no node"));
        }
        Ok(stream)
    }

    /// Runs the server's side of the handshake. The caller bounds the time.
    pub async fn accept<Io: AsyncRead + AsyncWrite + Unpin>(
        &self,
        socket: Io,
    ) -> io::Result<(server::TlsStream<BufReader<Io>>, Credentials)> {
        let mut stream = TlsAcceptor::from(self.0.get().server)
            .accept(read_ahead(socket))
            .await
            .map_err(explain)?;
        stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER));
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
        let credentials = chain.first().map(Credentials::of);
        Ok((stream, credentials.ok_or_else(|| refusal("the peer showed no certificate"))?))
    }
}

/// rustls asks for only 4 KiB at a time, and each would be a system call.
fn read_ahead<Io: AsyncRead>(socket: Io) -> BufReader<Io> {
    BufReader::with_capacity(64 << 10, socket)
}

/// An error of the kind that [`is_tls_refusal`](crate::is_tls_refusal) looks for.
fn refusal(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("TLS: {cause}"))
}

pub(crate) fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(cause) => refusal(&describe(cause)),
        None => error,
    }
}

/// rustls's text for an expired certificate holds the time, which would make each refusal news.
fn describe(error: &rustls::Error) -> String {
    use rustls::AlertDescription::{
        CertificateExpired, DecryptError, UnknownCA, UnsupportedCertificate,
    };
    use rustls::CertificateError::{
        BadSignature, Expired, ExpiredContext, InvalidPurpose, InvalidPurposeContext, NotValidYet,
        NotValidYetContext, UnknownIssuer,
    };
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error {
        InvalidMessage(_) => {
            "the peer speaks plain text; is `[tls]` set on one side only?".to_owned()
        }
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "the certificate is from another authority".to_owned()
        }
        InvalidCertificate(Expired | ExpiredContext { .. }) => {
            "the certificate has expired; renew it with `weaver certs`".to_owned()
        }
        InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            "the certificate is not valid yet; check the clocks".to_owned()
        }
        InvalidCertificate(InvalidPurpose | InvalidPurposeContext { .. }) => {
            "the certificate is not good for both server and client use".to_owned()
        }
        AlertReceived(CertificateExpired) => {
            "the peer takes this side's certificate for expired, or not valid yet; check the clocks"
                .to_owned()
        }
        AlertReceived(UnknownCA | DecryptError) => "the peer trusts another authority".to_owned(),
        AlertReceived(UnsupportedCertificate) => {
            "the peer finds this side's certificate not good for both server and client use"
                .to_owned()
        }
        other => other.to_string(),
    }
}

fn flaw_as_server(
    roots: &Arc<RootCertStore>,
    chain: &[CertificateDer<'_>],
    node: &str,
) -> Option<String> {
    let verifier =
        WebPkiServerVerifier::builder_with_provider(Arc::clone(roots), provider()).build().ok()?;
    let name = ServerName::try_from(certificate_name(node)).ok()?;
    verifier
        .verify_server_cert(&chain[0], &chain[1..], &name, &[], UnixTime::now())
        .err()
        .map(|error| describe(&error))
}

impl Configs {
    fn new(
        files: &TlsFiles,
        [ca, cert, key]: &[Vec<u8>; 3],
        holder: &str,
    ) -> Result<Self, Invalid> {
        let unusable = |path: &Path, error: &dyn std::fmt::Display| {
            Invalid::new(
                format!("{} cannot be used: {error}", path.display()),
                "run `weaver certs`",
            )
        };
        let mut roots = RootCertStore::empty();
        for root in pem::certificates(ca, &files.ca)? {
            roots.add(root).map_err(|error| unusable(&files.ca, &error))?;
        }
        let roots = Arc::new(roots);
        let (chain, key) = pem::identity((cert, &files.cert), (key, &files.key))?;

        let provider = provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|error| unusable(&files.ca, &error))?;
        let names = Credentials::of(&chain[0]);
        let flaw = match verifier.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()) {
            Err(error) => Some(describe(&error)),
            Ok(_) if names.is(holder) && [OPERATOR, VIEWER].contains(&holder) => None,
            Ok(_) if names.is(holder) => flaw_as_server(&roots, &chain, holder),
            Ok(_) => {
                Some(format!("the certificate is for {names}, not {}", certificate_name(holder)))
            }
        };

        let lifetime = Lifetime::of(&chain[0]);

        // Resumption would let a peer skip the check of its certificate.
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|b| {
                b.with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key())
            })
            .map_err(|error| unusable(&files.cert, &error))?;
        server.send_tls13_tickets = 0;
        server.alpn_protocols = vec![b"h2".to_vec()];
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|b| b.with_root_certificates(roots).with_client_auth_cert(chain, key))
            .map_err(|error| unusable(&files.cert, &error))?;
        client.resumption = rustls::client::Resumption::disabled();
        client.alpn_protocols = vec![b"h2".to_vec()];
        let flaw = flaw.map(|flaw| format!("{}: {flaw}", files.cert.display()));
        Ok(Self { client: Arc::new(client), server: Arc::new(server), flaw, lifetime })
    }
}
