//! Asks the name servers in order. hickory would ask all at once, and believe the first to answer.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::proto::rr::{Name, Record, RecordType};

use super::client::{Failure, Patience, look_up};
use super::system::Settings;

/// How long a server may be silent before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(250);

/// What is known of one full name. No records means that it has none.
#[derive(Default)]
pub(super) struct Found {
    pub(super) records: Vec<Record>,
    /// Whether the query for one of the types has failed.
    pub(super) partial: bool,
}

/// The servers of one lookup. One that has been silent is not asked again.
pub(super) struct Servers {
    addresses: Vec<SocketAddr>,
    patience: Patience,
}

impl Servers {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { addresses: settings.dns.servers.clone(), patience: settings.patience }
    }

    /// Records are taken from whoever has them first. That there are none is believed only once each
    /// earlier server has failed.
    pub(super) async fn ask(
        &mut self,
        name: &Name,
        kinds: &[RecordType],
    ) -> Result<Found, Failure> {
        let all = self.addresses.clone();
        let patience = self.patience;
        let mut outcomes: Vec<Option<Result<Found, Failure>>> = all.iter().map(|_| None).collect();
        let mut unasked = all.iter().enumerate();
        let mut asked = FuturesUnordered::new();
        loop {
            asked.extend(unasked.next().map(|(index, &server)| async move {
                (index, ask(server, name, kinds, patience).await)
            }));
            let head_start = if unasked.len() > 0 { HEAD_START } else { Duration::MAX };
            match tokio::time::timeout(head_start, asked.next()).await {
                Ok(Some((_, Ok(found)))) if !found.records.is_empty() => return Ok(found),
                Ok(Some((index, outcome))) => {
                    if matches!(outcome, Err(Failure::Silent)) {
                        self.addresses.retain(|&server| server != all[index]);
                    }
                    outcomes[index] = Some(outcome);
                }
                Ok(None) => {
                    return outcomes.into_iter().flatten().next().unwrap_or(Err(Failure::Silent));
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

async fn ask(
    server: SocketAddr,
    name: &Name,
    kinds: &[RecordType],
    patience: Patience,
) -> Result<Found, Failure> {
    let lookups = kinds.iter().map(|&kind| look_up(server, name, kind, patience));
    let mut records = Vec::new();
    let mut failure = None;
    for result in join_all(lookups).await {
        match result {
            Ok(found) => records.extend(found),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if records.is_empty() => Err(error),
        failure => Ok(Found { records, partial: failure.is_some() }),
    }
}
