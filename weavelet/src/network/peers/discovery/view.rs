//! What is known of the replicas behind one dial address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use weavelet_wire::transport::resolve::Resolution;

use crate::network::peers::connect::ConnectError;
use crate::policy::Preference;

#[derive(Default)]
pub(super) struct View {
    addresses: BTreeMap<SocketAddr, AddressState>,
    /// From the last answer.
    pub(super) preferences: BTreeMap<SocketAddr, Preference>,
    /// Why the name could not be resolved the last time.
    unresolved: Option<String>,
    settled: bool,
    /// What was last logged, so that only changes are.
    logged: Option<Summary>,
}

/// How many replicas are connected, and why that is not all of them.
#[derive(Clone)]
pub(super) struct Summary {
    pub(super) up: usize,
    pub(super) error: Option<ConnectError>,
}

pub(super) enum AddressState {
    Untried,
    /// With the replica's incarnation.
    Up(u64),
    Down(ConnectError),
}

impl View {
    /// Takes in an answer from DNS. Returns the addresses that are new, and those that are gone.
    pub(super) fn resolved(
        &mut self,
        answer: &Result<Resolution, String>,
    ) -> (Vec<SocketAddr>, Vec<SocketAddr>) {
        self.unresolved = answer.as_ref().err().cloned();
        let Ok(answer) = answer else { return Default::default() };
        self.preferences.clone_from(&answer.addresses);
        // A partial answer does not prove an address gone, unless it is also down.
        let gone = self.addresses.extract_if(.., |address, state| {
            !answer.addresses.contains_key(address)
                && (!answer.partial || matches!(state, AddressState::Down(_)))
        });
        let removed = gone.map(|(address, _)| address).collect();
        let added: Vec<_> =
            answer.addresses.keys().filter(|a| !self.addresses.contains_key(a)).copied().collect();
        self.addresses.extend(added.iter().map(|&address| (address, AddressState::Untried)));
        (added, removed)
    }

    pub(super) fn set(&mut self, address: SocketAddr, state: AddressState) {
        if let Some(own) = self.addresses.get_mut(&address) {
            *own = state;
        }
    }

    pub(super) fn replicas_up(&self) -> usize {
        let up = self
            .addresses
            .values()
            .filter_map(|r| if let AddressState::Up(id) = r { Some(id) } else { None });
        up.collect::<BTreeSet<_>>().len()
    }

    /// Whether every replica is connected, if perhaps not at each of its addresses.
    pub(super) fn is_complete(&self) -> bool {
        self.replicas_up() >= Resolution::replicas(self.addresses.keys().copied()).max(1)
    }

    fn is_trying(&self) -> bool {
        let untried = self.addresses.values().any(|state| matches!(state, AddressState::Untried));
        !self.is_complete() && (untried || self.addresses.is_empty() && self.unresolved.is_none())
    }

    pub(super) fn error(&self) -> Option<ConnectError> {
        if self.is_complete() {
            return None;
        }
        let down = self
            .addresses
            .values()
            .filter_map(|r| if let AddressState::Down(why) = r { Some(why) } else { None });
        let worst = down.min_by_key(|error| matches!(error, ConnectError::NoAnswer(_))).cloned();
        let waiting = || self.unresolved.clone().unwrap_or_else(|| "still connecting".to_owned());
        Some(worst.unwrap_or_else(|| ConnectError::NoAnswer(waiting())))
    }

    /// True only the first time that it is asked after each address has had its first try.
    pub(super) fn has_just_settled(&mut self) -> bool {
        !self.is_trying() && !std::mem::replace(&mut self.settled, true)
    }

    /// The summary, if it is worth logging again.
    pub(super) fn news(&mut self) -> Option<Summary> {
        if self.is_trying() {
            return None;
        }
        let now = Summary { up: self.replicas_up(), error: self.error() };
        let is_known = self.logged.as_ref().is_some_and(|last| {
            // One lack of an answer is like another. A refusal often races with the closing of the
            // connection, and then looks like no answer too.
            let is_silent = matches!(now.error, Some(ConnectError::NoAnswer(_)));
            last.up == now.up && (last.error == now.error || last.error.is_some() && is_silent)
        });
        (!is_known).then(|| self.logged.insert(now).clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partial_answer_removes_only_what_is_down() {
        let [up, down, new] = [1, 2, 3].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        let answer = |all: &[SocketAddr]| {
            Ok(Resolution {
                addresses: all.iter().map(|&address| (address, Preference::default())).collect(),
                ttl: None,
                partial: true,
            })
        };
        let mut view = View::default();
        view.resolved(&answer(&[up, down]));
        view.set(up, AddressState::Up(1));
        view.set(down, AddressState::Down(ConnectError::NoAnswer("refused".to_owned())));
        assert_eq!(view.resolved(&answer(&[new])), (vec![new], vec![down]));
    }
}
