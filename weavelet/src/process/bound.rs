//! A node with its sockets: what a process and a test both run.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use weavelet_wire::operator::rollout::LiveFile;
use weavelet_wire::transport::https::Certificate;
use weavelet_wire::transport::tls::Tls;
use weaver_topology::launch::Addresses;
use weaver_topology::{BindAddress, HTTPS_DIR, ListenerOptions, Plan};

use super::sockets::{self, Purpose};
use super::{alerts, certificate, leases, rollout};
use crate::app::{AppSettings, Assembly};
use crate::base::liveness;
use crate::listener::{Acceptor, Entrance, serve_redirect};
use crate::network::peers::Peers;
use crate::network::server::{Server, serve_admin};
use crate::node::{Incarnation, Node, Setup};
use crate::telemetry::logs::Sink;
use crate::{Error, Result, Secret};

pub(crate) struct Options {
    pub(crate) plan: Plan,
    pub(crate) assembly: Arc<Assembly>,
    pub(crate) settings: Arc<AppSettings>,
    pub(crate) tls: Option<Arc<Tls>>,
    /// By the names of their listeners.
    pub(crate) certificates: BTreeMap<String, Arc<Certificate>>,
    /// Sockets that are listening already.
    pub(crate) sockets: BTreeMap<Purpose, TcpListener>,
    pub(crate) state_dir: PathBuf,
    pub(crate) locks_singletons: bool,
    pub(crate) live_file: Option<PathBuf>,
    /// The URL to request while all is well.
    pub(crate) heartbeat: Option<Secret>,
    pub(crate) leases: leases::Stores,
    pub(crate) logs: Arc<Sink>,
}

impl Options {
    /// For a node with no TLS, no inherited sockets and no other release beside it.
    pub(crate) fn plain(
        assembly: &Arc<Assembly>,
        settings: &Arc<AppSettings>,
        plan: Plan,
        state_dir: &Path,
        logs: &Arc<Sink>,
    ) -> Self {
        Self {
            plan,
            assembly: Arc::clone(assembly),
            settings: Arc::clone(settings),
            tls: None,
            certificates: BTreeMap::new(),
            sockets: BTreeMap::new(),
            state_dir: state_dir.to_owned(),
            locks_singletons: false,
            live_file: None,
            heartbeat: None,
            leases: leases::Stores::new(),
            logs: Arc::clone(logs),
        }
    }
}

/// Dropping it abandons the node.
pub(crate) struct BoundNode {
    pub(crate) node: Arc<Node>,
    /// Where peers reach it.
    address: Option<SocketAddr>,
    server: Option<Arc<Server>>,
}

impl BoundNode {
    /// Binds every socket, begins to serve peers and to dial them, and starts no component.
    pub(crate) async fn bind(options: Options) -> Result<Self> {
        let Options {
            plan,
            assembly,
            settings,
            tls,
            certificates,
            mut sockets,
            state_dir,
            locks_singletons,
            live_file,
            heartbeat,
            leases,
            logs,
        } = options;
        let read = live_file.as_ref().map(|path| LiveFile::read(path).unwrap_or_default());
        let live = read.as_ref().map(|file| file.is_live(&plan.id, &plan.node));
        let mut open = async |purpose: Purpose, address: &BindAddress, entrance: Entrance| {
            let socket = match sockets.remove(&purpose) {
                Some(socket) => socket.set_nonblocking(true).map(|()| socket),
                None => sockets::bind(address, &purpose)
                    .await
                    .and_then(tokio::net::TcpListener::into_std),
            };
            let runtime = match purpose {
                Purpose::Peers | Purpose::Admin => liveness::runtime(),
                Purpose::Listener(_) | Purpose::Redirect(_) => Handle::current(),
            };
            let _entered = runtime.enter();
            let live = live.filter(|_| purpose != Purpose::Peers);
            let acceptor = socket.and_then(|socket| {
                Acceptor::new(
                    tokio::net::TcpListener::from_std(socket)?,
                    live,
                    entrance,
                    plan.limits,
                )
            });
            acceptor.map_err(|error| sockets::explain(&error, &plan.node, &purpose, address))
        };
        let mut own = None;
        let mut admin = None;
        let mut listeners = BTreeMap::new();
        if let Some(address) = &plan.address {
            own = Some(open(Purpose::Peers, address, Entrance::default()).await?);
        }
        if let Some(address) = &plan.admin {
            admin = Some(open(Purpose::Admin, address, Entrance::default()).await?);
        }
        for (name, address) in &plan.listeners {
            let options: ListenerOptions =
                plan.listener_options.get(name).cloned().unwrap_or_default();
            let mut redirect = None;
            if let Some(address) = &options.redirect {
                let entrance = Entrance { options: options.clone(), ..Entrance::default() };
                redirect = Some(open(Purpose::Redirect(name.clone()), address, entrance).await?);
            }
            let certificate = certificates.get(name).cloned();
            let entrance =
                Entrance { options, certificate, redirect, https_dir: state_dir.join(HTTPS_DIR) };
            let acceptor = open(Purpose::Listener(name.clone()), address, entrance).await?;
            listeners.insert(name.clone(), acceptor);
        }

        let incarnation = Incarnation::new();
        let address = own.as_ref().map(|acceptor| acceptor.address);
        let network = Arc::new(Peers::connect(
            &plan,
            &assembly,
            Some(incarnation.id),
            assembly.callees(&assembly.roots(&plan)),
            tls.clone(),
        ));
        let node = Node::new(Setup {
            plan,
            assembly,
            settings,
            network,
            incarnation,
            address,
            listeners,
            state_dir,
            live_file: read,
            locks_singletons,
        });
        node.begin_heartbeat();
        logs.add_sources(node.graph.log_sources());
        if let Some(acceptor) = &admin {
            serve_admin(&node, Arc::clone(acceptor));
            node.spawner.spawn_for_liveness(alerts::keep_metric(Arc::clone(&node), tls.clone()));
        }
        // A holder whose workers are only busy keeps its lease, since its `run` could not be stopped.
        for (part, store) in
            leases.into_iter().filter_map(|(id, store)| Some((node.graph.part(id)?, store)))
        {
            node.spawner.spawn_for_liveness(Arc::clone(&node).keep_lease(Arc::clone(part), store));
        }
        if let Some(url) = heartbeat {
            node.spawner.spawn(alerts::keep_beating(Arc::clone(&node), tls.clone(), url));
        }
        for acceptor in
            node.listeners().values().filter(|acceptor| acceptor.entrance.redirect.is_some())
        {
            node.spawner.spawn(serve_redirect(Arc::clone(acceptor)));
        }
        #[cfg(feature = "acme")]
        super::acme::keep_certificates(&node, tls.as_ref());
        if let Some(file) = live_file {
            rollout::take_part(&node, file, admin, tls.clone());
        }
        if tls.is_some() || !certificates.is_empty() {
            node.spawner.spawn(certificate::watch(tls.clone(), certificates));
        }
        Ok(Self { server: own.map(|acceptor| Server::spawn(&node, acceptor, tls)), address, node })
    }

    pub(crate) fn addresses(&self) -> Addresses {
        let listeners =
            self.node.listeners().iter().map(|(name, acceptor)| (name.clone(), acceptor.address));
        Addresses { peers: self.address, listeners: listeners.collect() }
    }

    /// Drains the node, then takes leave of its peers. The outer error says that time ran out, and
    /// the inner that a `run` failed.
    pub(crate) async fn stop_within(&self, timeout: Duration) -> Result<Result<()>> {
        let deadline = tokio::time::Instant::now() + timeout;
        let mut stop = std::pin::pin!(self.node.stop());
        let Ok(result) = tokio::time::timeout_at(deadline, &mut stop).await else {
            let late = self.node.holding_up().join(", ");
            tracing::warn!("waiting no longer for {late}");
            self.node.cut_stop_short();
            stop.await.unwrap_or_else(|error| tracing::error!("{error}"));
            return Err(Error::msg(format_args!(
                "`drain_timeout` ({timeout:?}) has passed while waiting for {late}"
            )));
        };
        if let Some(server) = &self.server
            && tokio::time::timeout_at(deadline, server.close()).await.is_err()
        {
            tracing::warn!("`drain_timeout` has passed before all callers have read their results");
        }
        Ok(result)
    }
}

impl Drop for BoundNode {
    fn drop(&mut self) {
        self.node.abandon();
    }
}
