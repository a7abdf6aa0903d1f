//! From dial addresses to socket addresses.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use parking_lot::Mutex;
use weaver_topology::{DialAddress, Dns, Host};

/// `/etc/hosts` has no TTL, so it is read again this often.
const HOSTS_TTL: Duration = Duration::from_secs(5);
/// The most addresses that one name stands for.
const MAX_ADDRESSES: usize = 1024;

/// What a dial address stands for at present.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// IPv4 before IPv6.
    pub addresses: BTreeSet<SocketAddr>,
    /// How long they hold; `None` is for ever.
    pub ttl: Option<Duration>,
    /// Whether some query failed, so that an address missing here may still be good.
    pub partial: bool,
}

impl Answer {
    /// The fewest replicas that could be behind these addresses, if each has one of each family.
    pub fn replicas(addresses: impl IntoIterator<Item = SocketAddr>) -> usize {
        let (v4, v6): (Vec<_>, Vec<_>) = addresses.into_iter().partition(SocketAddr::is_ipv4);
        v4.len().max(v6.len())
    }

    fn fixed(ips: &[IpAddr], port: u16) -> Self {
        Self {
            addresses: ips.iter().map(|&ip| SocketAddr::new(ip, port)).collect(),
            ..Self::default()
        }
    }

    fn add(&mut self, records: &[Record], port: u16) {
        for record in records {
            self.shorten(Some(Duration::from_secs(record.ttl.into())));
            let room = self.addresses.len() < MAX_ADDRESSES;
            self.addresses
                .extend(record.data.ip_addr().filter(|_| room).map(|ip| SocketAddr::new(ip, port)));
        }
    }

    fn shorten(&mut self, ttl: Option<Duration>) {
        self.ttl = self.ttl.into_iter().chain(ttl).min();
    }
}

/// Resolves names. It touches neither files nor the network until a name needs that.
pub struct Resolver {
    dns: Option<Dns>,
    client: Mutex<Option<Arc<TokioResolver>>>,
}

impl Resolver {
    /// Uses the servers of `dns`, or else the system's.
    pub fn new(dns: Option<Dns>) -> Self {
        Self { dns, client: Mutex::new(None) }
    }

    /// Resolves `address`, and adds `port_shift` to each port. An `Ok` is never empty.
    pub async fn resolve(&self, address: &DialAddress, port_shift: u16) -> Result<Answer, String> {
        match address {
            DialAddress::Host(host, port) => self.host(host, port.saturating_add(port_shift)).await,
            DialAddress::Srv(name) => self.service(name, port_shift).await,
        }
    }

    /// Resolves one host.
    pub async fn host(&self, host: &Host, port: u16) -> Result<Answer, String> {
        match host {
            Host::Ip(ip) => Ok(Answer::fixed(&[*ip], port)),
            Host::Name(_) if host.is_loopback() => {
                Ok(Answer::fixed(&[Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()], port))
            }
            Host::Name(name) => self.addresses(parse(name)?, port).await,
        }
    }

    async fn addresses(&self, name: Name, port: u16) -> Result<Answer, String> {
        let mut answer = Answer::default();
        // A name in the hosts file is not also asked of DNS for the other family, as in glibc.
        let hosts = Hosts::from_system().unwrap_or_default();
        for kind in [RecordType::A, RecordType::AAAA] {
            let found = hosts.lookup_static_host(&Query::query(name.clone(), kind));
            found.iter().for_each(|lookup| answer.add(lookup.answers(), port));
        }
        if !answer.addresses.is_empty() {
            return Ok(Answer { ttl: Some(HOSTS_TTL), ..answer });
        }

        let (v4, v6) =
            join(self.query(&name, RecordType::A), self.query(&name, RecordType::AAAA)).await;
        let mut failure = None;
        for result in [v4, v6] {
            match result {
                Ok(records) => answer.add(&records, port),
                Err(error) => failure = Some(error),
            }
        }
        finish(answer, &name, failure)
    }

    /// Every target is a replica: priorities and weights are not used.
    async fn service(&self, name: &str, port_shift: u16) -> Result<Answer, String> {
        let name = parse(name)?;
        let records = self.query(&name, RecordType::SRV).await?;
        let targets = records.iter().take(MAX_ADDRESSES).filter_map(|record| match &record.data {
            RData::SRV(srv) if !srv.target.is_root() => {
                Some(self.addresses(srv.target.clone(), srv.port.saturating_add(port_shift)))
            }
            _ => None,
        });
        let (mut answer, mut failure) = (Answer::default(), None);
        answer.add(&records, 0);
        for result in join_all(targets).await {
            match result {
                Ok(target) => {
                    answer.shorten(target.ttl);
                    answer.partial |= target.partial;
                    answer.addresses.extend(target.addresses);
                }
                Err(error) => failure = Some(error),
            }
        }
        finish(answer, &name, failure)
    }

    /// An answer that there are no such records is an empty `Ok`.
    async fn query(&self, name: &Name, kind: RecordType) -> Result<Vec<Record>, String> {
        let failed = |error: NetError| format!("cannot resolve {name}: {error}");
        match self.client().map_err(failed)?.lookup(name.clone(), kind).await {
            Ok(lookup) => Ok(lookup.answers().to_vec()),
            Err(error) => {
                // resolv.conf may have been mended since, as it often is early in a boot.
                self.client.lock().take();
                if error.is_no_records_found() { Ok(Vec::new()) } else { Err(failed(error)) }
            }
        }
    }

    fn client(&self) -> Result<Arc<TokioResolver>, NetError> {
        let mut client = self.client.lock();
        if let Some(client) = &*client {
            return Ok(Arc::clone(client));
        }
        let (dns, ndots) = match &self.dns {
            Some(dns) => (dns.clone(), 1),
            None => system_settings(&std::fs::read("/etc/resolv.conf").unwrap_or_default()),
        };
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let search = dns.search.iter().filter_map(|domain| parse(domain).ok()).collect();
        let config =
            ResolverConfig::from_parts(None, search, dns.servers.iter().map(server).collect());
        let mut options = ResolverOpts::default();
        options.ndots = ndots;
        options.timeout = Duration::from_secs(2);
        options.attempts = 1;
        options.use_hosts_file = ResolveHosts::Never;
        // Callers keep answers for their TTL, and ask again early when a replica fails.
        options.cache_size = 0;
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        Ok(Arc::clone(client.insert(Arc::new(builder.with_options(options).build()?))))
    }
}

fn parse(name: &str) -> Result<Name, String> {
    Name::from_str_relaxed(name).map_err(|error| format!("cannot resolve {name}: {error}"))
}

fn finish(answer: Answer, name: &Name, failure: Option<String>) -> Result<Answer, String> {
    if answer.addresses.is_empty() {
        return Err(failure.unwrap_or_else(|| format!("cannot resolve {name}: it has no records")));
    }
    Ok(Answer { partial: answer.partial || failure.is_some(), ..answer })
}

/// Reads resolv.conf as glibc does: a line that makes no sense is passed over, and with no server
/// named, the local one is asked. hickory's own reader gives up on the whole file.
fn system_settings(file: &[u8]) -> (Dns, usize) {
    let (mut dns, mut ndots) = (Dns::default(), 1);
    for line in String::from_utf8_lossy(file).lines() {
        let mut words = line.split(['#', ';']).next().unwrap_or("").split_whitespace();
        match words.next() {
            Some("nameserver") => {
                let ip = words.next().and_then(|word| word.parse().ok());
                dns.servers.extend(ip.map(|ip| SocketAddr::new(ip, 53)));
            }
            Some("search" | "domain") => dns.search = words.map(str::to_owned).collect(),
            Some("options") => {
                let mut set = words.filter_map(|word| word.strip_prefix("ndots:")?.parse().ok());
                ndots = set.next_back().unwrap_or(ndots);
            }
            _ => {}
        }
    }
    if dns.servers.is_empty() {
        dns.servers.push((Ipv4Addr::LOCALHOST, 53).into());
    }
    (dns, ndots)
}

#[cfg(test)]
mod tests {
    use super::system_settings;

    #[test]
    fn an_odd_resolv_conf_keeps_its_good_lines() {
        let file = b"\xff junk\nnameserver nope\nnameserver ::1 # x\nsearch a b\noptions trust-ad ndots:5\n";
        let (dns, ndots) = system_settings(file);
        assert_eq!(dns.servers, ["[::1]:53".parse().unwrap()]);
        assert_eq!((dns.search, ndots), (vec!["a".to_owned(), "b".to_owned()], 5));
    }

    #[test]
    fn with_no_resolv_conf_the_local_server_is_asked() {
        assert_eq!(system_settings(b"").0.servers, ["127.0.0.1:53".parse().unwrap()]);
    }
}
