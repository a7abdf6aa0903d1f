//! Brings back a listener's socket unit that has been stopped, or could not be started again.

use anyhow::Result;

use super::{Host, systemd};
use crate::hosts::state::Service;

impl Host {
    /// The socket units of `services` that systemd does not hold open.
    pub(super) fn dead_sockets(&self, services: &[Service]) -> Result<Vec<String>> {
        let mut sockets =
            Vec::from_iter(services.iter().flat_map(|service| service.sockets.clone()));
        sockets.sort();
        sockets.dedup();
        let states = systemd::properties(&sockets)?;
        let all = sockets.into_iter().zip(states);
        Ok(all
            .filter(|(_, state)| state.active_state != "active")
            .map(|(socket, _)| socket)
            .collect())
    }

    /// A node that outlives its socket unit holds the port, and no other release can share it. So such
    /// a node is stopped for a moment, and comes back with the socket that systemd then opens.
    pub(super) fn revive_sockets(&self) -> Result<()> {
        let mut services = systemd::services(&self.names)?;
        let dead = self.dead_sockets(&services)?;
        services.retain(|service| service.sockets.iter().any(|socket| dead.contains(socket)));
        let holders = self.units(&services);
        // systemd refuses to start a socket while the unit that it would start is active.
        let holds = Vec::from_iter(
            dead.iter().map(|socket| self.names.hold(socket.trim_end_matches(".socket"))),
        );
        systemd::systemctl(&["stop"], &[&holders[..], &holds].concat())?;
        systemd::forget_failures(&[&holders[..], &dead].concat());
        systemd::systemctl(&["start", "--no-block"], &holders).map(drop)
    }
}
