//! What happens to a connection before the app gets it.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use weavelet_wire::transport::https::{Certificate, TlsAcceptor};
use weaver_topology::ListenerOptions;

use super::{Accepted, Acceptor, MAX_HANDED_IN};
use crate::listener::proxied;
use crate::telemetry::logs::warn_once;

/// A balancer sends its header at once, and an authority its greeting.
const PATIENCE: Duration = Duration::from_secs(5);

/// What the topology has asked of a listener.
#[derive(Default)]
pub(crate) struct Entrance {
    pub(crate) options: ListenerOptions,
    pub(crate) certificate: Option<Arc<Certificate>>,
    pub(crate) redirect: Option<Arc<Acceptor>>,
    /// Where the answers to an authority's challenges are.
    pub(crate) https_dir: PathBuf,
}

impl Entrance {
    /// `None` for a listener in plain text.
    pub(in crate::listener) fn tls(&self, protocols: &[&str]) -> Option<io::Result<TlsAcceptor>> {
        let certificate = Arc::clone(self.certificate.as_ref()?);
        Some(TlsAcceptor::new(certificate, protocols, self.https_dir.clone()))
    }

    /// Why there is no good certificate, if one is to come by ACME and has not.
    pub(super) fn lack(&self) -> Option<String> {
        let store = self.certificate.as_ref()?.store().filter(|store| !store.is_good())?;
        let cause = store.record().error.unwrap_or_else(|| "it is being ordered".to_owned());
        Some(format!("it has no certificate for {}: {cause}", store.domains().names().join(", ")))
    }

    /// Gives the connection with its real client, unless it is not for the app.
    async fn pass(&self, (mut stream, from): Accepted) -> io::Result<Option<Accepted>> {
        let is_proxy = self.options.is_proxy(from.ip());
        let client = if is_proxy { proxied::read_header(&mut stream).await? } else { None };
        // Until the first certificate, only a challenge can succeed, and the app may not be accepting yet.
        let is_empty = |certificate: &Arc<Certificate>| {
            certificate.store().is_some() && certificate.lifetime().is_none()
        };
        if self.certificate.as_ref().is_some_and(is_empty)
            && let Some(tls) = self.tls(&[])
        {
            let _ = tls?.accept(stream).await;
            return Ok(None);
        }
        Ok(Some((stream, client.unwrap_or(from))))
    }
}

impl Acceptor {
    /// Has the app accept a connection once it has passed the entrance, even while the socket is paused.
    pub(super) fn receive(self: &Arc<Self>, stream: TcpStream, from: SocketAddr) -> io::Result<()> {
        self.state.change(|state| {
            if state.socket.is_none() || state.handed_in.len() + state.entering >= MAX_HANDED_IN {
                return Err(io::Error::from(io::ErrorKind::ConnectionRefused));
            }
            state.entering += 1;
            Ok(())
        })?;
        *self.last_accept.lock() = Some(tokio::time::Instant::now());
        let acceptor = Arc::clone(self);
        self.runtime.spawn(self.unheard.track_future(async move {
            let passed =
                tokio::time::timeout(PATIENCE, acceptor.entrance.pass((stream, from))).await;
            let passed = match passed {
                Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                    warn_once(format!("refused a client: {error}"), Some(from));
                    None
                }
                // A balancer's probes connect and hang up all the time, which is not worth logging.
                passed => passed.ok().and_then(Result::ok).flatten(),
            };
            acceptor.state.change(|state| {
                state.entering -= 1;
                state.handed_in.extend(passed);
            });
        }));
        Ok(())
    }

    /// Accepts in the app's place, for an authority that would otherwise find nobody at this socket.
    #[cfg(feature = "acme")]
    pub(crate) async fn stand_in(self: &Arc<Self>) {
        while let Some(socket) = self.state.read(|state| state.socket.clone()) {
            // `poll_accept` wakes only one task, and that must stay the app's.
            let accepted = tokio::select! {
                () = self.closed() => return,
                accepted = socket.accept() => accepted,
            };
            if accepted.and_then(|(stream, from)| self.receive(stream, from)).is_err() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }
}
