//! Asks the name servers in order.

use std::net::SocketAddr;
use std::time::Duration;
use std::{fmt, io};

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use simple_dns::{Name, RCODE, TYPE};

use super::exchange::exchange;
use super::question::{MAX_ALIASES, Question, Record, Reply};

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

/// Why a server has not said what a name has.
pub(super) enum Failure {
    Silent,
    Rejected(SocketAddr, RCODE),
    Broken(SocketAddr, io::Error),
    EndlessAliases,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => f.write_str("no name server has answered"),
            Self::Rejected(server, code) => {
                write!(f, "the name server {server} has answered `{code:?}`")
            }
            Self::Broken(server, error) => {
                write!(f, "the exchange with the name server {server} has failed: {error}")
            }
            Self::EndlessAliases => f.write_str("its aliases do not end"),
        }
    }
}

/// The servers of one lookup. One that has been silent is not asked again.
pub(super) struct Servers(pub(super) Vec<SocketAddr>);

impl Servers {
    /// Records are taken from whoever has them first. That there are none is believed only once each
    /// earlier server has failed.
    pub(super) async fn ask(
        &mut self,
        name: &Name<'static>,
        kinds: &[TYPE],
    ) -> Result<Found, Failure> {
        let all = self.0.clone();
        let mut outcomes: Vec<Option<Result<Found, Failure>>> = all.iter().map(|_| None).collect();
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
                    if matches!(outcome, Err(Failure::Silent)) {
                        self.0.retain(|&server| server != all[index]);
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

async fn ask(server: SocketAddr, name: &Name<'static>, kinds: &[TYPE]) -> Result<Found, Failure> {
    let lookups = kinds
        .iter()
        .map(|&kind| tokio::time::timeout(TIMEOUT, look_up(server, name.clone(), kind)));
    let (mut records, mut failure) = (Vec::new(), None);
    for result in join_all(lookups).await {
        match result.unwrap_or(Err(Failure::Silent)) {
            Ok(found) => records.extend(found),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if records.is_empty() => Err(error),
        failure => Ok(Found { records, partial: failure.is_some() }),
    }
}

async fn look_up(
    server: SocketAddr,
    mut name: Name<'static>,
    kind: TYPE,
) -> Result<Vec<Record>, Failure> {
    let (broken, mut ttl) = (|error| Failure::Broken(server, error), Duration::MAX);
    for _ in 0..MAX_ALIASES {
        let question = Question::new(name, kind).map_err(broken)?;
        let reply = match question.reserved() {
            Some(records) => Reply::Records(records),
            None => exchange(server, &question).await.map_err(broken)?,
        };
        match reply {
            Reply::Records(mut records) => {
                records.iter_mut().for_each(|record| record.ttl = record.ttl.min(ttl));
                return Ok(records);
            }
            Reply::Alias(target, holds) => (name, ttl) = (target, ttl.min(holds)),
            Reply::Truncated => return Err(broken(io::Error::other("its reply is too long"))),
            Reply::Failed(code) => return Err(Failure::Rejected(server, code)),
        }
    }
    Err(Failure::EndlessAliases)
}
