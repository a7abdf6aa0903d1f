//! Searches all the log entries that the nodes hold, with the queries of `weaver logs`.

use std::collections::VecDeque;

use serde_json::{Value, json};
use tokio::sync::Mutex;
use weavelet_wire::operator::control::GetLogs;
use weavelet_wire::operator::telemetry::{Level, LogEntry};

use crate::commands::logs::query::Query;
use crate::fleet::{Follower, NodeInstance};

/// Each open page has one.
const SEARCHES: usize = 8;
const ENTRIES: usize = 200;

#[derive(Default, PartialEq, serde::Deserialize)]
#[serde(default)]
pub(super) struct Wanted {
    pub(super) query: String,
    /// The least that is shown.
    level: Option<Level>,
    system: bool,
}

/// The latest is last. One that is asked for again fetches only what is new.
#[derive(Default)]
pub(super) struct Searches(Mutex<VecDeque<(Wanted, Search)>>);

#[derive(Default)]
struct Search {
    follower: Follower,
    newest: Vec<LogEntry>,
    found: usize,
}

impl Wanted {
    fn parsed(&self) -> Result<Option<Query>, String> {
        Some(self.query.trim()).filter(|query| !query.is_empty()).map(Query::parse).transpose()
    }
}

impl Searches {
    pub(super) async fn find(&self, wanted: Wanted, replicas: &[NodeInstance]) -> Value {
        let query = match wanted.parsed() {
            Ok(query) => query,
            Err(error) => return json!({ "error": error }),
        };
        let known = {
            let mut all = self.0.lock().await;
            all.iter().position(|(known, _)| *known == wanted).and_then(|index| all.remove(index))
        };
        let mut search = known.map(|(_, search)| search).unwrap_or_default();
        let (mut entries, answered) =
            search.follower.next(replicas, |from| GetLogs { from }, false).await;
        entries.retain(|entry| {
            (wanted.system || !entry.system)
                && Some(entry.level) >= wanted.level
                && query.as_ref().is_none_or(|query| query.matches(entry))
        });
        search.found += entries.len();
        search.newest.extend(entries);
        search.newest.sort_by_key(|entry| entry.time);
        search.newest.drain(..search.newest.len().saturating_sub(ENTRIES));
        let answer = json!({ "entries": search.newest, "found": search.found, "silent": replicas.len() - answered });
        let mut all = self.0.lock().await;
        all.push_back((wanted, search));
        if all.len() > SEARCHES {
            all.pop_front();
        }
        answer
    }
}
