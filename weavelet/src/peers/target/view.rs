//! What is known of the replicas behind one dial address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use weavelet_wire::resolve::Answer;

use crate::peers::connect::Obstacle;

#[derive(Default)]
pub(super) struct View {
    addresses: BTreeMap<SocketAddr, Reach>,
    /// Why the name could not be resolved the last time.
    unresolved: Option<String>,
    settled: bool,
    /// What was last logged: how many were up, and whether that was all; if not, any refusal.
    told: Option<(usize, Option<Option<String>>)>,
}

pub(super) enum Reach {
    Untried,
    /// With the replica's incarnation.
    Up(u64),
    Down(Obstacle),
}

impl View {
    /// Takes in an answer from DNS. Returns the addresses that are new, and those that are gone.
    pub(super) fn resolved(
        &mut self,
        answer: &Result<Answer, String>,
    ) -> (Vec<SocketAddr>, Vec<SocketAddr>) {
        self.unresolved = answer.as_ref().err().cloned();
        let Ok(answer) = answer else { return Default::default() };
        // A partial answer does not prove an address gone, unless it is also down.
        let gone = self.addresses.extract_if(.., |address, reach| {
            !answer.addresses.contains(address)
                && (!answer.partial || matches!(reach, Reach::Down(_)))
        });
        let removed = gone.map(|(address, _)| address).collect();
        let added: Vec<_> =
            answer.addresses.iter().filter(|a| !self.addresses.contains_key(a)).copied().collect();
        self.addresses.extend(added.iter().map(|&address| (address, Reach::Untried)));
        (added, removed)
    }

    pub(super) fn set(&mut self, address: SocketAddr, reach: Reach) {
        if let Some(own) = self.addresses.get_mut(&address) {
            *own = reach;
        }
    }

    pub(super) fn replicas_up(&self) -> usize {
        let up = self
            .addresses
            .values()
            .filter_map(|r| if let Reach::Up(id) = r { Some(id) } else { None });
        up.collect::<BTreeSet<_>>().len()
    }

    /// Whether every replica is connected, if perhaps not at each of its addresses.
    pub(super) fn is_complete(&self) -> bool {
        self.replicas_up() >= Answer::replicas(self.addresses.keys().copied()).max(1)
    }

    fn is_trying(&self) -> bool {
        let untried = self.addresses.values().any(|reach| matches!(reach, Reach::Untried));
        !self.is_complete() && (untried || self.addresses.is_empty() && self.unresolved.is_none())
    }

    pub(super) fn obstacle(&self) -> Option<Obstacle> {
        if self.is_complete() {
            return None;
        }
        let down = self
            .addresses
            .values()
            .filter_map(|r| if let Reach::Down(why) = r { Some(why) } else { None });
        let worst = down.min_by_key(|obstacle| matches!(obstacle, Obstacle::Silent(_))).cloned();
        let waiting = || self.unresolved.clone().unwrap_or_else(|| "still connecting".to_owned());
        Some(worst.unwrap_or_else(|| Obstacle::Silent(waiting())))
    }

    /// True once: when each address has had its first try.
    pub(super) fn has_just_settled(&mut self) -> bool {
        !self.is_trying() && !std::mem::replace(&mut self.settled, true)
    }

    /// How many are up and why not all, if that has changed. Silence in another form is no news.
    pub(super) fn news(&mut self) -> Option<(usize, Option<String>)> {
        if self.is_trying() {
            return None;
        }
        let (up, obstacle) = (self.replicas_up(), self.obstacle());
        let refusal = |obstacle: &Obstacle| {
            matches!(obstacle, Obstacle::Refused(_)).then(|| obstacle.reason().to_owned())
        };
        let state = (up, obstacle.as_ref().map(refusal));
        // A refusal often races with the closing of the connection, and then looks like silence.
        let is_known = self.told.as_ref().is_some_and(|told| {
            *told == state || told.0 == up && told.1.is_some() && state.1 == Some(None)
        });
        if is_known {
            return None;
        }
        self.told = Some(state);
        Some((up, obstacle.map(|obstacle| obstacle.reason().to_owned())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partial_answer_removes_only_what_is_down() {
        let [up, down, new] = [1, 2, 3].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let answer = |addresses| Ok(Answer { addresses, ttl: None, partial: true });
        let mut view = View::default();
        view.resolved(&answer([up, down].into()));
        view.set(up, Reach::Up(1));
        view.set(down, Reach::Down(Obstacle::Silent("refused".to_owned())));
        assert_eq!(view.resolved(&answer([new].into())), (vec![new], vec![down]));
    }
}
