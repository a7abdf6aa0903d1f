//! Listening sockets: inherited, or bound here.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::{FromRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use weaver_topology::{BindAddress, Host, NodeName, Plan, Problem, Report};

use crate::Error;

/// How long an address may take to appear, as early in a boot.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(60);

const EVERY_INTERFACE: [IpAddr; 2] =
    [IpAddr::V6(Ipv6Addr::UNSPECIFIED), IpAddr::V4(Ipv4Addr::UNSPECIFIED)];

/// What a socket of a node is for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    Peers,
    Admin,
    Listener(String),
    /// With the name of its listener.
    Redirect(String),
}

impl Purpose {
    /// A redirect is passed under the name of its listener. So a release that moves a listener from HTTP to
    /// HTTPS shares the plain socket with the release before it.
    fn of(name: &str, port: u16, plan: &Plan) -> Option<Self> {
        let redirect =
            plan.listener_options.get(name).and_then(|options| options.redirect.as_ref());
        if redirect.is_some_and(|address| address.port == port) {
            Some(Self::Redirect(name.to_owned()))
        } else if plan.listeners.contains_key(name) {
            Some(Self::Listener(name.to_owned()))
        } else {
            (name == "admin" && plan.admin.is_some()).then_some(Self::Admin)
        }
    }
}

impl std::fmt::Display for Purpose {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Peers => f.write_str("its peers"),
            Self::Admin => f.write_str("`admin`"),
            Self::Listener(name) => write!(f, "listener `{name}`"),
            Self::Redirect(name) => write!(f, "the `redirect` of listener `{name}`"),
        }
    }
}

/// The sockets that systemd or `weaver` passed in. No child will inherit them.
pub(super) fn inherited(
    plan: &Plan,
    passed: &[(String, RawFd)],
    report: &mut Report,
) -> BTreeMap<Purpose, TcpListener> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    let mut sockets = BTreeMap::new();
    if TAKEN.swap(true, Ordering::SeqCst) {
        return sockets;
    }
    let from_systemd = sd_notify::listen_fds_with_names().into_iter().flatten();
    let by_descriptor: BTreeMap<RawFd, String> = from_systemd
        .chain(passed.iter().map(|(name, fd)| (*fd, name.clone())))
        .filter(|(fd, _)| *fd > 2)
        .collect();
    for (fd, name) in by_descriptor {
        #[expect(unsafe_code, reason = "an inherited descriptor is only a number")]
        // SAFETY: the process that started this one opened the descriptor for it and named it in the
        // environment. The flag and the map above see to it that each is taken once.
        let socket = unsafe { Socket::from_raw_fd(fd) };
        let address = socket.local_addr().ok().and_then(|address| address.as_socket());
        let purpose = address.and_then(|address| Purpose::of(&name, address.port(), plan));
        if let Some(purpose) = purpose.filter(|purpose| !sockets.contains_key(purpose))
            && socket.r#type().is_ok_and(|kind| kind == Type::STREAM)
            && socket.set_cloexec(true).is_ok()
        {
            sockets.insert(purpose, socket.into());
            continue;
        }
        // The descriptor stays open, since the app itself may have a use for it.
        std::mem::forget(socket);
        let message =
            format!("node `{}` was passed a socket `{name}` that it does not use", plan.node);
        let help = "pass one TCP socket for each listener, with `FileDescriptorName=` set to the listener's name";
        report.add(Problem::error(message, help).warning());
    }
    sockets
}

pub(super) async fn bind(
    address: &BindAddress,
    purpose: &Purpose,
) -> io::Result<tokio::net::TcpListener> {
    let deadline = tokio::time::Instant::now() + ADDRESS_TIMEOUT;
    let mut has_warned = false;
    loop {
        match try_bind(address, purpose).await {
            Err(error)
                if error.kind() == ErrorKind::AddrNotAvailable
                    && tokio::time::Instant::now() < deadline =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!(
                        "this machine does not have the address {address}; waiting a minute for it: {error}"
                    );
                }
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
            result => return result,
        }
    }
}

/// Whether a name with these addresses stands for the whole machine. Debian lists a machine's own name
/// under 127.0.1.1, and some clouds under 127.0.0.1, where no other host would find it. The latter is
/// also how a listener is given a private name, so it counts only for peers, whom TLS tells apart.
fn is_this_machine(ips: &[IpAddr], purpose: &Purpose) -> bool {
    let is_debians = ips.contains(&Ipv4Addr::new(127, 0, 1, 1).into());
    ips.iter().all(IpAddr::is_loopback) && (is_debians || *purpose == Purpose::Peers)
}

async fn try_bind(address: &BindAddress, purpose: &Purpose) -> io::Result<tokio::net::TcpListener> {
    let choices: Vec<IpAddr> = match &address.host {
        None => EVERY_INTERFACE.to_vec(),
        Some(Host::Ip(ip)) => vec![*ip],
        Some(host) if host.is_loopback() => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        Some(Host::Name(name)) => {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await;
            let found =
                found.map_err(|error| io::Error::new(ErrorKind::AddrNotAvailable, error))?;
            let mut ips: Vec<IpAddr> = found.map(|address| address.ip()).collect();
            if is_this_machine(&ips, purpose) {
                EVERY_INTERFACE.to_vec()
            } else {
                ips.sort_by_key(|ip| (ip.is_loopback(), ip.is_ipv6()));
                ips
            }
        }
    };
    let mut failure = ErrorKind::AddrNotAvailable.into();
    for ip in choices {
        match listen(SocketAddr::new(ip, address.port)) {
            // Trying the other IP family after these two errors would hide them from the user.
            Err(error)
                if !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied) =>
            {
                failure = error
            }
            result => return result,
        }
    }
    Err(failure)
}

fn listen(address: SocketAddr) -> io::Result<tokio::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    tokio::net::TcpListener::from_std(socket.into())
}

pub(super) fn explain(
    error: &io::Error,
    node: &NodeName,
    purpose: &Purpose,
    address: &BindAddress,
) -> Error {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => "stop what is using the port, or choose another",
        ErrorKind::PermissionDenied => {
            "choose a port above 1023, or pass the socket in from systemd"
        }
        _ => "give an address that this machine has",
    };
    Error::msg(format_args!(
        "node `{node}` cannot listen on {address} for {purpose}: {error}; {remedy}"
    ))
}
