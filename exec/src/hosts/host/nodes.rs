//! How this host's nodes are, as systemd and their own reports say. That needs no certificate.

use anyhow::{Result, bail};
use weavelet_wire::operator::rollout::{Figures, NodeReport, handoff};
use weavelet_wire::peer::handshake::State;
use weaver_topology::NodeName;

use super::systemd::{self, Properties};
use super::{Host, Wait};
use crate::hosts::state::{Deployed, Service};
use crate::hosts::trial::Peers;

enum Unfit {
    Crashed,
    /// With its state, in words.
    NotReady(String),
    /// It runs, and gives no report.
    Silent,
}

impl Host {
    pub(super) fn units(&self, services: &[Service]) -> Vec<String> {
        services
            .iter()
            .map(|service| self.names.service(&service.node, Some(service.slot)))
            .collect()
    }

    pub(super) fn report(&self, service: &Service) -> std::io::Result<NodeReport> {
        handoff::report(&self.names.handoff_socket(&service.node, service.slot))
    }

    pub(super) fn reports<'a>(
        &self,
        services: impl Iterator<Item = &'a Service>,
    ) -> Vec<NodeReport> {
        services.filter_map(|service| self.report(service).ok()).collect()
    }

    /// The services' figures since they started, and lately.
    pub(super) fn figures<'a>(
        &self,
        services: impl Iterator<Item = &'a Service>,
    ) -> Option<[Figures; 2]> {
        let reports = self.reports(services);
        let [mut lifetime, mut recent] = <[Figures; 2]>::default();
        for report in &reports {
            lifetime.add(&report.lifetime);
            recent.add(&report.recent);
        }
        (!reports.is_empty()).then_some([lifetime, recent])
    }

    /// For each service, whether all of it runs, from the release that its unit names.
    pub(super) fn are_up(&self, services: &[Service]) -> Result<Vec<bool>> {
        let all = services.iter().zip(systemd::properties(&self.units(services))?);
        Ok(all.map(|(service, properties)| self.is_up(service, &properties)).collect())
    }

    fn is_up(&self, service: &Service, properties: &Properties) -> bool {
        let program = std::fs::read_link(format!("/proc/{}/exe", properties.main_pid)).ok();
        let release = self.home.release(&service.release).canonicalize().ok();
        properties.active_state == "active"
            && program.zip(release).is_some_and(|(program, release)| program.starts_with(release))
            && !(service.has_singleton
                && self.report(service).is_ok_and(|report| report.has_stopped_singleton))
    }

    fn unfit<'a>(
        &self,
        services: &'a [Service],
        peers: Peers,
    ) -> Result<Vec<(&'a Service, Unfit)>> {
        let all = services.iter().zip(systemd::properties(&self.units(services))?);
        Ok(all
            .filter_map(|(service, properties)| {
                Some((service, self.flaw(service, &properties, peers)?))
            })
            .collect())
    }

    fn flaw(&self, service: &Service, properties: &Properties, peers: Peers) -> Option<Unfit> {
        let Properties { active_state, sub_state, restarts, .. } = properties;
        if active_state == "failed" || sub_state.starts_with("auto-restart") || *restarts > 0 {
            return Some(Unfit::Crashed);
        }
        let is_up = self.is_up(service, properties);
        let Ok(NodeReport { state, unreachable, lacking, obstacle, .. }) = self.report(service)
        else {
            return Some(if is_up {
                Unfit::Silent
            } else {
                Unfit::NotReady(format!("{active_state} (not running)"))
            });
        };
        let state = state.unwrap_or(if is_up { State::Ready } else { State::Starting });
        let has_peers = match peers {
            Peers::None => true,
            Peers::Enough => lacking.is_empty(),
            Peers::All => lacking.is_empty() && unreachable.is_none(),
        };
        let peer = unreachable.or_else(|| Some(format!("`{}`", lacking.first()?)));
        let condition = format!(
            "{state}{}{}",
            obstacle.map(|obstacle| format!(" ({obstacle})")).unwrap_or_default(),
            peer.map(|peer| format!(", but cannot reach {peer}")).unwrap_or_default()
        );
        if is_up {
            (state != State::Ready || !has_peers).then_some(Unfit::NotReady(condition))
        } else {
            Some(Unfit::NotReady(format!("{active_state} ({condition})")))
        }
    }

    pub(super) fn failure(&self, service: &Service, cause: &str) -> String {
        let lines = systemd::last_lines(&self.names.service(&service.node, Some(service.slot)));
        format!("node `{}` {cause}. Its last log lines:\n{}", service.node, lines.trim_end())
    }

    /// What is wrong with one of these services, which were all fit before. Silence is for the judge to weigh.
    pub(super) fn first_unfit(&self, services: &[Service], peers: Peers) -> Result<Option<String>> {
        Ok(self.unfit(services, peers)?.iter().find_map(|(service, unfit)| match unfit {
            Unfit::Crashed => Some(self.failure(service, "crashed while it was watched")),
            Unfit::NotReady(state) => Some(self.failure(service, &format!("has become {state}"))),
            Unfit::Silent => None,
        }))
    }

    pub(super) fn services_of(&self, of: &Deployed, nodes: &[NodeName]) -> Result<Vec<Service>> {
        let mut services = systemd::services(&self.names)?;
        services.retain(|service| of.matches(service) && nodes.contains(&service.node));
        if let Some(node) =
            nodes.iter().find(|node| services.iter().all(|service| service.node != **node))
        {
            bail!("node `{node}` of {} is no longer installed", of.target.release);
        }
        Ok(services)
    }

    pub(super) fn await_ready(
        &self,
        of: &Deployed,
        nodes: &[NodeName],
        peers: Peers,
        wait: &Wait,
    ) -> Result<bool> {
        let services = self.services_of(of, nodes)?;
        let mut waiting = None;
        let is_ready = wait.poll(|| {
            waiting = None;
            for (service, unfit) in self.unfit(&services, peers)? {
                let state = match unfit {
                    Unfit::Crashed => bail!(self.failure(service, "failed to start")),
                    Unfit::NotReady(state) => state,
                    Unfit::Silent => "giving no report".to_owned(),
                };
                waiting.get_or_insert((service, state));
            }
            Ok(waiting.is_none())
        })?;
        match waiting.filter(|_| wait.is_last) {
            Some((service, state)) => bail!(
                self.failure(service, &format!("is still {state} when the ready timeout is over"))
            ),
            None => Ok(is_ready),
        }
    }

    pub(super) fn watch_singletons(&self, wait: &Wait) -> Result<bool> {
        let mut services = systemd::services(&self.names)?;
        services.retain(|service| service.has_singleton);
        if services.is_empty() {
            return Ok(true);
        }
        wait.watch(|| {
            self.first_unfit(&services, Peers::None)?.map_or(Ok(()), |failure| bail!(failure))
        })
    }
}
