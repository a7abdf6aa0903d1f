//! From dial addresses to socket addresses.

mod client;
mod preference;
mod servers;
mod system;

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use parking_lot::Mutex;
use weaver_topology::{DialAddress, Dns, Host};

use servers::{Found, Servers};
use system::Settings;

pub use preference::Preference;

/// `/etc/hosts` has no TTL, so it is read again this often.
const HOSTS_TTL: Duration = Duration::from_secs(5);
/// The most addresses that one name stands for.
const MAX_ADDRESSES: usize = 1024;

/// What a dial address stands for at present.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    /// IPv4 before IPv6.
    pub addresses: BTreeMap<SocketAddr, Preference>,
    /// How long they hold; `None` is for ever.
    pub ttl: Option<Duration>,
    /// Whether some query failed, so that an address missing here may still be good.
    pub partial: bool,
}

impl Resolution {
    /// The fewest replicas that could be behind these addresses, if each has one of each family.
    pub fn replicas(addresses: impl IntoIterator<Item = SocketAddr>) -> usize {
        let (v4, v6): (Vec<_>, Vec<_>) = addresses.into_iter().partition(SocketAddr::is_ipv4);
        v4.len().max(v6.len())
    }

    fn fixed(ips: &[IpAddr], port: u16) -> Self {
        Self {
            addresses: ips
                .iter()
                .map(|&ip| (SocketAddr::new(ip, port), Preference::default()))
                .collect(),
            ..Self::default()
        }
    }

    fn add(&mut self, records: &[Record], port: u16) {
        for record in records {
            self.shorten(Some(Duration::from_secs(record.ttl.into())));
            let room = self.addresses.len() < MAX_ADDRESSES;
            self.addresses.extend(
                record
                    .data
                    .ip_addr()
                    .filter(|_| room)
                    .map(|ip| (SocketAddr::new(ip, port), Preference::default())),
            );
        }
    }

    fn shorten(&mut self, ttl: Option<Duration>) {
        self.ttl = self.ttl.into_iter().chain(ttl).min();
    }
}

/// Resolves names. It touches neither files nor the network until a name needs that.
pub struct Resolver {
    dns: Option<Dns>,
    /// For each name, the full name that it last stood for.
    full_names: Mutex<HashMap<String, String>>,
}

impl Resolver {
    /// Uses the servers of `dns`, or else the system's.
    pub fn new(dns: Option<Dns>) -> Self {
        Self { dns, full_names: Mutex::default() }
    }

    /// Resolves `address`, and adds `port_shift` to each port. An `Ok` is never empty.
    pub async fn resolve(
        &self,
        address: &DialAddress,
        port_shift: u16,
    ) -> Result<Resolution, String> {
        match address {
            DialAddress::Host(host, port) => self.host(host, port.saturating_add(port_shift)).await,
            DialAddress::Srv(name) => self.service(name, port_shift).await,
        }
    }

    /// Resolves one host.
    pub async fn host(&self, host: &Host, port: u16) -> Result<Resolution, String> {
        match host {
            Host::Ip(ip) => Ok(Resolution::fixed(&[*ip], port)),
            Host::Name(_) if host.is_loopback() => Ok(Resolution::fixed(
                &[Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
                port,
            )),
            Host::Name(name) => self.addresses(name, port).await,
        }
    }

    /// Whether `/etc/hosts` has the name, so that DNS is not asked.
    pub fn is_listed(name: &str) -> bool {
        !system::listed(name).is_empty()
    }

    async fn addresses(&self, name: &str, port: u16) -> Result<Resolution, String> {
        // A name in the hosts file is not also asked of DNS for the other family, as in glibc.
        if let listed @ [_, ..] = &system::listed(name)[..] {
            return Ok(Resolution { ttl: Some(HOSTS_TTL), ..Resolution::fixed(listed, port) });
        }
        let Found { records, partial } =
            self.search(name, &[RecordType::A, RecordType::AAAA]).await?;
        let mut answer = Resolution { partial, ..Resolution::default() };
        answer.add(&records, port);
        finish(answer, name, None)
    }

    async fn service(&self, name: &str, port_shift: u16) -> Result<Resolution, String> {
        let records = self.search(name, &[RecordType::SRV]).await?.records;
        let services = records.iter().take(MAX_ADDRESSES).filter_map(|record| match &record.data {
            RData::SRV(srv) if !srv.target.is_root() => Some(srv),
            _ => None,
        });
        let written: Vec<_> = services.clone().map(|srv| (srv.priority, srv.weight)).collect();
        let targets =
            services.map(|srv| (srv.target.to_ascii(), srv.port.saturating_add(port_shift)));
        let targets: Vec<_> = targets.collect();
        let found = join_all(targets.iter().map(|(name, port)| self.addresses(name, *port))).await;
        let mut answer = Resolution::default();
        let mut failure = None;
        answer.add(&records, 0);
        for (result, &own) in found.into_iter().zip(&written) {
            match result {
                Ok(target) => {
                    answer.shorten(target.ttl);
                    answer.partial |= target.partial;
                    let preference = Preference::among(own, &written);
                    answer
                        .addresses
                        .extend(target.addresses.into_keys().map(|address| (address, preference)));
                }
                Err(error) => failure = Some(error),
            }
        }
        finish(answer, name, failure)
    }

    /// The records of the first full name that has any of these types.
    async fn search(&self, name: &str, kinds: &[RecordType]) -> Result<Found, String> {
        // resolv.conf is read each time, since it often changes early in a boot.
        let settings = self.dns.clone().map_or_else(Settings::of_host, Settings::new);
        let mut servers = Servers::new(&settings);
        let mut failure = None;
        let known = self.full_names.lock().get(name).cloned();
        for candidate in settings.candidates(name) {
            let Ok(full) = Name::from_str_relaxed(&candidate) else { continue };
            match servers.ask(&full, kinds).await {
                Ok(found) if found.records.is_empty() => {}
                Ok(found) => {
                    // A full name, such as the target of an SRV record, has no other.
                    if candidate != name {
                        self.full_names.lock().insert(name.to_owned(), candidate);
                    }
                    return Ok(found);
                }
                Err(error) => {
                    failure.get_or_insert(format!("cannot resolve {name}: {error}"));
                    // A failure is no reason to move to the same name in another domain.
                    if known.as_ref() == Some(&candidate) {
                        break;
                    }
                }
            }
        }
        failure.map_or(Ok(Found::default()), Err)
    }
}

fn finish(answer: Resolution, name: &str, failure: Option<String>) -> Result<Resolution, String> {
    if answer.addresses.is_empty() {
        return Err(failure.unwrap_or_else(|| format!("cannot resolve {name}: it has no records")));
    }
    Ok(Resolution { partial: answer.partial || failure.is_some(), ..answer })
}
