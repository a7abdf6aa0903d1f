//! Asks one name server, through hickory.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::BoxFuture;
use hickory_resolver::Resolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::{DnsUdpSocket, RuntimeProvider, TokioRuntimeProvider};
use hickory_resolver::net::{DnsError, NetError, NoRecords};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use tokio::net::UdpSocket;

/// Why a server has not said what a name has.
pub(super) enum Failure {
    Silent,
    Rejected(SocketAddr, ResponseCode),
    Referred(SocketAddr),
    Broken(SocketAddr, NetError),
    EndlessAliases,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => f.write_str("no name server has answered"),
            Self::Rejected(server, code) => {
                write!(f, "the name server {server} has answered `{code:?}`")
            }
            Self::Referred(server) => {
                write!(f, "the name server {server} only refers to others; name a recursive one")
            }
            Self::Broken(server, error) => {
                write!(f, "the exchange with the name server {server} has failed: {error}")
            }
            Self::EndlessAliases => f.write_str("its aliases do not end"),
        }
    }
}

/// How long a server may take, as `resolv.conf` says it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Patience {
    /// For each attempt.
    pub(super) timeout: Duration,
    pub(super) attempts: u8,
}

/// No records means that the name has none of this kind.
pub(super) async fn look_up(
    server: SocketAddr,
    name: &Name,
    kind: RecordType,
    Patience { timeout, attempts }: Patience,
) -> Result<Vec<Record>, Failure> {
    let mut failure = Failure::Silent;
    for attempt in 0..attempts {
        // Some servers refuse EDNS, and some networks block the TCP that a long reply needs without it.
        let has_edns = attempt % 2 == 1;
        let asking = async {
            let client = client(server, timeout, has_edns).await?;
            match client.lookup(name.clone(), kind).await {
                Err(NetError::Dns(DnsError::NoRecordsFound(none))) => {
                    Ok(explain(&client, server, none).await.map_or(Ok(Vec::new()), Err))
                }
                found => Ok(Ok(found?.answers().to_vec())),
            }
        };
        failure = match tokio::time::timeout(timeout, asking).await {
            Ok(Ok(outcome)) => return outcome,
            Ok(Err(NetError::Dns(DnsError::ResponseCode(code)))) => {
                return Err(Failure::Rejected(server, code));
            }
            Ok(Err(NetError::Timeout)) | Err(_) => Failure::Silent,
            Ok(Err(error)) => Failure::Broken(server, error),
        };
    }
    Err(failure)
}

/// hickory also says "no records" for a referral, and for a chain of aliases that it has given up.
async fn explain(client: &Resolver<Line>, server: SocketAddr, none: NoRecords) -> Option<Failure> {
    if none.soa.is_some() || none.response_code != ResponseCode::NoError {
        return None;
    }
    if none.ns.is_some() {
        return Some(Failure::Referred(server));
    }
    let alias = client.lookup(none.query.name().clone(), RecordType::CNAME).await;
    alias.is_ok().then_some(Failure::EndlessAliases)
}

async fn client(
    address: SocketAddr,
    timeout: Duration,
    has_edns: bool,
) -> Result<Resolver<Line>, NetError> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    let mut options = ResolverOpts::default();
    options.timeout = timeout;
    options.attempts = 0;
    options.edns0 = has_edns;
    options.use_hosts_file = ResolveHosts::Never;
    // Callers keep answers for their TTL, and ask again early when a replica fails.
    options.cache_size = 0;
    let config = ResolverConfig::from_parts(None, Vec::new(), vec![server]);
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = Arc::new(UdpSocket::bind((any, 0)).await?);
    let line = Line { server: address, socket, tokio: TokioRuntimeProvider::default() };
    Resolver::builder_with_config(config, line).with_options(options).build()
}

/// The sockets of one lookup. hickory knows a server only by its IP, and `fe80::1%eth0` needs its interface too.
#[derive(Clone)]
struct Line {
    server: SocketAddr,
    socket: Arc<UdpSocket>,
    tokio: TokioRuntimeProvider,
}

impl RuntimeProvider for Line {
    type Handle = <TokioRuntimeProvider as RuntimeProvider>::Handle;
    type Timer = <TokioRuntimeProvider as RuntimeProvider>::Timer;
    type Tcp = <TokioRuntimeProvider as RuntimeProvider>::Tcp;
    type Udp = Self;

    fn create_handle(&self) -> Self::Handle {
        self.tokio.create_handle()
    }

    fn connect_tcp(
        &self,
        _: SocketAddr,
        local: Option<SocketAddr>,
        timeout: Option<Duration>,
    ) -> BoxFuture<'static, io::Result<Self::Tcp>> {
        self.tokio.connect_tcp(self.server, local, timeout)
    }

    fn bind_udp(&self, _: SocketAddr, _: SocketAddr) -> BoxFuture<'static, io::Result<Self>> {
        Box::pin(std::future::ready(Ok(self.clone())))
    }
}

impl DnsUdpSocket for Line {
    type Time = <Self as RuntimeProvider>::Timer;

    fn poll_recv_from(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, SocketAddr)>> {
        DnsUdpSocket::poll_recv_from(&*self.socket, cx, buffer)
    }

    fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        _: SocketAddr,
    ) -> Poll<io::Result<usize>> {
        UdpSocket::poll_send_to(&self.socket, cx, bytes, self.server)
    }
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::op::Message;
    use hickory_resolver::proto::rr::RData;
    use hickory_resolver::proto::rr::rdata::NS;

    use super::*;

    /// Looks up `web.test` at a server that changes each empty response with `answer`.
    async fn outcome(answer: impl Fn(&Message, &mut Message)) -> Result<usize, String> {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let serving = async {
            let mut buffer = [0; 1500];
            loop {
                let (len, from) = socket.recv_from(&mut buffer).await.unwrap();
                let request = Message::from_vec(&buffer[..len]).unwrap();
                let mut response = request.clone().into_response();
                answer(&request, &mut response);
                socket.send_to(&response.to_vec().unwrap(), from).await.unwrap();
            }
        };
        let name = "web.test.".parse().unwrap();
        let patience = Patience { timeout: Duration::from_secs(20), attempts: 2 };
        tokio::select! {
            found = look_up(socket.local_addr().unwrap(), &name, RecordType::A, patience) => {
                found.map(|records| records.len()).map_err(|failure| failure.to_string())
            }
            never = serving => never,
        }
    }

    fn record(data: RData) -> Record {
        Record::from_rdata("web.test.".parse().unwrap(), 1, data)
    }

    #[tokio::test]
    async fn a_name_is_found_whether_the_server_refuses_edns_or_needs_it() {
        for needs_edns in [false, true] {
            let found = outcome(|request, response| match request.edns.is_some() {
                has_edns if has_edns == needs_edns => {
                    response.add_answer(record(IpAddr::from([10, 0, 0, 1]).into()));
                }
                true => response.metadata.response_code = ResponseCode::FormErr,
                false => response.metadata.truncation = true,
            });
            assert_eq!(found.await, Ok(1));
        }
    }

    #[tokio::test]
    async fn a_referral_is_a_failure_and_an_empty_answer_is_not() {
        let referral = outcome(|_, response| {
            response.add_authority(record(RData::NS(NS("ns.test.".parse().unwrap()))));
        });
        assert!(referral.await.unwrap_err().contains("only refers to others"));
        assert_eq!(outcome(|_, _| {}).await, Ok(0));
    }
}
