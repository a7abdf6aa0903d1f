//! Reads on in the logs or spans of all replicas.

use std::collections::{HashMap, HashSet};

use futures_util::future::join_all;
use weavelet_wire::operator::control::{Page, Request};

use super::{NodeInstance, TIMEOUT};

#[derive(Default)]
pub(crate) struct Follower {
    /// By a replica's address: its incarnation, and where its next page starts.
    cursors: HashMap<String, (String, u64)>,
    /// The addresses that have been named as down.
    named: HashSet<String>,
    /// Whether a replica had already let some of its oldest items go when it was first asked.
    pub(crate) lacks_beginning: bool,
}

impl Follower {
    /// What is new since the last call, and how many replicas answered.
    pub(crate) async fn next<T, R: Request<Response = Page<T>>>(
        &mut self,
        replicas: &[NodeInstance],
        request: fn(u64) -> R,
        warn: bool,
    ) -> (Vec<T>, usize) {
        let incarnation = |replica: &NodeInstance| {
            replica
                .contact
                .as_ref()
                .map(|contact| contact.status.incarnation.clone())
                .unwrap_or_default()
        };
        let cursor = |replica: &NodeInstance| {
            self.cursors
                .get(&replica.address)
                .filter(|known| known.0 == incarnation(replica))
                .map_or(0, |known| known.1)
        };
        let requests: Vec<(u64, R)> =
            replicas.iter().map(|replica| (cursor(replica), request(cursor(replica)))).collect();
        let pages = join_all(
            replicas
                .iter()
                .zip(&requests)
                .map(|(replica, (_, request))| replica.ask(request, TIMEOUT)),
        )
        .await;

        let mut items = Vec::new();
        let mut answered = 0;
        for ((replica, page), (from, _)) in replicas.iter().zip(pages).zip(requests) {
            match page {
                Ok(mut page) => {
                    self.lacks_beginning |= from == 0 && page.missed > 0;
                    if warn && from > 0 && page.missed > 0 {
                        replica
                            .warn(&format!("{} entries came too fast to be followed", page.missed));
                    }
                    self.cursors.insert(replica.address.clone(), (incarnation(replica), page.next));
                    self.named.remove(&replica.address);
                    items.append(&mut page.items);
                    answered += 1;
                }
                Err(cause) if warn && self.named.insert(replica.address.clone()) => {
                    replica.warn(&cause)
                }
                Err(_) => {}
            }
        }
        (items, answered)
    }
}
