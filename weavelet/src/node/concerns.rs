//! What someone should be told of a node. `weaver status`, the heartbeat and the metrics all ask here.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::fs::{Access, access, statvfs};
use weavelet_wire::operator::control::Concern;
use weavelet_wire::peer::handshake::State;
use weavelet_wire::transport::lifetime::{Lifetime, now};

use super::Node;
use crate::policy::Restarts;

/// A node whose workers have all been blocked for this long is not merely busy.
pub(crate) const STUCK: Duration = Duration::from_secs(20);
/// A disk is short of room when it has less than a tenth left, and less than this.
const PLENTY: u64 = 2 << 30;

impl Node {
    /// `certificate` is the node's own.
    pub(crate) fn concerns(&self, certificate: Option<Lifetime>) -> Vec<Concern> {
        let schedules = Vec::from_iter(self.schedules().iter().map(crate::Schedule::status));
        let listeners = self.listeners().values();
        let served =
            listeners.filter_map(|acceptor| acceptor.entrance.certificate.as_ref()?.lifetime());
        let lifetimes = Vec::from_iter(served.chain(certificate));
        let holds = |concern: &Concern| match concern {
            Concern::Unready => self.state() != State::Ready || self.blocked_for() > STUCK,
            Concern::Unreachable => self.first_unreachable().is_some(),
            Concern::CrashLoop => self.restarts.lock().is_looping(now()),
            Concern::CutRound => schedules.iter().any(|schedule| schedule.cut.is_some()),
            Concern::OverdueRound => schedules.iter().any(|schedule| schedule.is_overdue),
            Concern::Certificate => {
                lifetimes.iter().any(|lifetime| lifetime.nearing_end().is_some())
            }
            Concern::Lease => self.lease_error().is_some(),
            Concern::Disk => statvfs(&*self.supplier.info.state_dir).is_ok_and(|disk| {
                disk.f_bavail < disk.f_blocks / 10 && disk.f_bavail * disk.f_frsize < PLENTY
            }),
        };
        Concern::ALL.into_iter().map(|(concern, ..)| concern).filter(holds).collect()
    }

    /// As one that root has copied there would be.
    pub(super) fn foreign_file(&self) -> Option<String> {
        let entries = self.supplier.info.state_dir.read_dir().ok()?.flatten().take(1000);
        let mut apps = entries.filter(|entry| !weaver_topology::is_weavers(&entry.file_name()));
        let foreign = apps.find(|entry| {
            entry.metadata().is_ok_and(|file| file.uid() != rustix::process::geteuid().as_raw())
                && access(entry.path(), Access::WRITE_OK).is_err()
        });
        Some(foreign?.file_name().to_string_lossy().into_owned())
    }

    /// Counts this start as one after a crash, unless the process before it has noted its stop.
    pub(crate) fn note_start(&self) {
        let stored =
            self.restarts_file().and_then(|path| weaver_topology::read_regular(&path).ok());
        let built =
            std::env::current_exe().and_then(std::fs::metadata).map_or(0, |binary| binary.mtime());
        let mut restarts: Restarts =
            stored.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        restarts.start(&format!("{} {built}", self.graph.plan.id), now());
        *self.restarts.lock() = restarts;
        self.store_restarts();
    }

    /// Notes that the node has been asked to stop.
    pub(crate) fn note_stop(&self) {
        self.restarts.lock().stop();
        self.store_restarts();
    }

    fn store_restarts(&self) {
        let json = serde_json::to_vec(&*self.restarts.lock());
        // A node that has nowhere to write runs all the same, and its restarts go uncounted.
        let _ = self.restarts_file().zip(json.ok()).map(|(path, json)| std::fs::write(path, json));
    }

    /// Replicas that share a state directory differ in their ports, or else in their machines' names.
    fn restarts_file(&self) -> Option<PathBuf> {
        let plan = &self.graph.plan;
        let port = plan.address.as_ref().map(|address| address.port).filter(|&port| port != 0)?;
        let name = format!(".node-{}-{port}@{}.json", plan.node, crate::base::hostname());
        Some(self.supplier.info.state_dir().ok()?.join(name))
    }
}
