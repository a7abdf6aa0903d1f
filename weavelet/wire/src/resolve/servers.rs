//! Asks the name servers in order. hickory would ask all at once, and believe the first to answer.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, Record, RecordType};

/// How long a server may be silent before the next is asked as well…
const HEAD_START: Duration = Duration::from_millis(250);
/// …and before it is given up.
const TIMEOUT: Duration = Duration::from_secs(2);

/// What is known of one full name. No records means that it has none.
#[derive(Default)]
pub(super) struct Found {
    pub(super) records: Vec<Record>,
    /// Whether the query for one of the types has failed.
    pub(super) partial: bool,
}

/// The servers of one lookup. One that has been silent is not asked again.
pub(super) struct Servers(pub(super) Vec<SocketAddr>);

impl Servers {
    /// Records are taken from whoever has them first. That there are none is believed only once each
    /// earlier server has failed.
    pub(super) async fn ask(
        &mut self,
        name: &Name,
        kinds: &[RecordType],
    ) -> Result<Found, NetError> {
        let all = self.0.clone();
        let mut outcomes: Vec<Option<Result<Found, NetError>>> = all.iter().map(|_| None).collect();
        let (mut unasked, mut asked) = (all.iter().enumerate(), FuturesUnordered::new());
        loop {
            asked.extend(
                unasked
                    .next()
                    .map(|(index, &server)| async move { (index, ask(server, name, kinds).await) }),
            );
            let patience = if unasked.len() > 0 { HEAD_START } else { Duration::MAX };
            match tokio::time::timeout(patience, asked.next()).await {
                Ok(Some((_, Ok(found)))) if !found.records.is_empty() => return Ok(found),
                Ok(Some((index, outcome))) => {
                    if matches!(outcome, Err(NetError::Timeout)) {
                        self.0.retain(|&server| server != all[index]);
                    }
                    outcomes[index] = Some(outcome);
                }
                Ok(None) => {
                    return outcomes.into_iter().flatten().next().unwrap_or(Err(NetError::Timeout));
                }
                Err(_) => {}
            }
            if let Some(Some(Ok(_))) =
                outcomes.iter().find(|outcome| !matches!(outcome, Some(Err(_))))
            {
                return Ok(Found::default());
            }
        }
    }
}

async fn ask(server: SocketAddr, name: &Name, kinds: &[RecordType]) -> Result<Found, NetError> {
    let client = client(server)?;
    let lookups =
        kinds.iter().map(|&kind| tokio::time::timeout(TIMEOUT, client.lookup(name.clone(), kind)));
    let (mut records, mut failure) = (Vec::new(), None);
    for result in join_all(lookups).await {
        match result.unwrap_or(Err(NetError::Timeout)) {
            Ok(lookup) => records.extend_from_slice(lookup.answers()),
            Err(error) if error.is_no_records_found() => {}
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if records.is_empty() => Err(error),
        failure => Ok(Found { records, partial: failure.is_some() }),
    }
}

fn client(address: SocketAddr) -> Result<TokioResolver, NetError> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    let mut options = ResolverOpts::default();
    options.attempts = 0;
    options.use_hosts_file = ResolveHosts::Never;
    // Callers keep answers for their TTL, and ask again early when a replica fails.
    options.cache_size = 0;
    let config = ResolverConfig::from_parts(None, Vec::new(), vec![server]);
    TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        .with_options(options)
        .build()
}
