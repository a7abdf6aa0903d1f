//! Gathers the arguments of a `start`.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use weaver_topology::settings::Secrets;
use weaver_topology::{ComponentId, Report};

use super::{Graph, HostedPart, Network};
use crate::app::{AppSettings, Binding};
use crate::call::intercept::Side;
use crate::call::{Edge, Location, Method, Standby};
use crate::component::{ScheduleSpec, Supplied, Supply};
use crate::listener::Acceptor;
use crate::policy::RetryBudget;
use crate::{Error, Lease, Listener, NodeInfo, Release, Result, Schedule, Shutdown, TaskArgs};

/// The caller's name in a call that comes from no component.
pub(crate) const EXTERNAL: &str = "external";

/// All that a `start` can ask for, besides the node's other parts.
pub(super) struct Supplier {
    pub(super) settings: Arc<AppSettings>,
    pub(super) network: Arc<dyn Network>,
    pub(super) listeners: BTreeMap<String, Arc<Acceptor>>,
    pub(super) info: NodeInfo,
    pub(super) runtime: Option<Handle>,
    /// The schedules that it has handed out.
    pub(super) schedules: Mutex<Vec<Schedule>>,
    pub(super) release: Release,
}

impl Supplier {
    pub(super) fn supply(
        &self,
        graph: &Graph,
        part: &HostedPart,
        args: &TaskArgs,
    ) -> Result<Supply> {
        let bindings = graph.assembly.parts[part.id].bindings.iter();
        let supplied: Result<Vec<_>> =
            bindings.map(|binding| self.supply_one(graph, part, binding, args)).collect();
        Ok(Supply(supplied?.into_iter()))
    }

    fn supply_one(
        &self,
        graph: &Graph,
        part: &HostedPart,
        binding: &Binding,
        args: &TaskArgs,
    ) -> Result<Supplied> {
        let lacking = |what: &str| Error::msg(format_args!("this node lacks `{what}`"));
        let assembly = &graph.assembly;
        Ok(match binding {
            Binding::Components { targets, .. } => {
                let edge = |&id: &ComponentId| {
                    Some((assembly.parts[id].instance.clone(), self.edge(graph, Some(part), id)?))
                };
                Supplied::Components(targets.iter().filter_map(edge).collect())
            }
            Binding::Settings { owner, read } => {
                let mut report = Report::default();
                let validators = assembly.validators();
                let value = (read.read)(
                    &self.settings.tables,
                    *owner,
                    Secrets::All,
                    validators,
                    &mut report,
                );
                Supplied::Value(value.filter(|_| !report.has_errors()).ok_or(report)?)
            }
            Binding::Listener(name) => {
                let acceptor = self.listeners.get(*name).ok_or_else(|| lacking(name))?;
                Supplied::Listener(Listener::new(Arc::clone(acceptor)))
            }
            Binding::Local(id) => {
                let value = graph.part(*id).and_then(|local| local.value());
                Supplied::Value(value.ok_or_else(|| lacking(&assembly.parts[*id].label))?)
            }
            Binding::Shutdown => Supplied::Shutdown(Shutdown::new(part.lifecycle.shutdown.clone())),
            Binding::TaskArgs => Supplied::TaskArgs(args.clone()),
            &Binding::Schedule(ScheduleSpec { name, retry, .. }) => {
                let timetable = self.settings.timetables.get(&(part.id, name));
                let component = [part.label(), graph.full_name(part.id)];
                let shutdown = part.lifecycle.shutdown.clone();
                let schedule = Schedule::new(
                    component,
                    name,
                    timetable.cloned(),
                    retry,
                    self.info.clone(),
                    shutdown,
                    part.tenure.clone(),
                );
                self.schedules.lock().push(schedule.clone());
                Supplied::Schedule(schedule)
            }
            Binding::Lease => Supplied::Lease(Lease::of(part.tenure.as_ref())),
            Binding::Release => Supplied::Release(self.release.clone()),
            Binding::NodeInfo => Supplied::NodeInfo(self.info.clone()),
        })
    }

    /// The way from `caller`, or from outside, to `callee`; `None` if no node hosts that.
    pub(super) fn edge(
        &self,
        graph: &Graph,
        caller: Option<&HostedPart>,
        callee: ComponentId,
    ) -> Option<Arc<Edge>> {
        // A call waits for whichever replica gets the lease, so this node's own is reached like the others.
        let location = match graph.part(callee).filter(|part| part.tenure.is_none()) {
            Some(part) => Location::Local(Arc::clone(&part.callee)),
            None => Location::Remote(self.network.transport(callee)?),
        };
        let remote = matches!(location, Location::Remote(_));
        let caller_name = caller.map_or(EXTERNAL, HostedPart::label);
        let component = graph.label(callee);
        let method = |spec| Method::new(caller_name, component, spec, remote);
        Some(Arc::new(Edge {
            caller: caller_name,
            caller_id: caller.and_then(|part| part.id.try_into().ok()).unwrap_or(u16::MAX),
            callee: component,
            origin: caller.map_or(graph.origin, |part| part.callee.origin),
            location,
            methods: graph.assembly.parts[callee].methods().iter().map(method).collect(),
            interceptors: graph.assembly.interceptors(Side::Calling, callee),
            limits: graph.plan.limits,
            retries: RetryBudget::new(graph.plan.limits.max_calls),
            streams: Arc::clone(&graph.streams),
            runtime: self.runtime.clone(),
            standby: self.network.standby(callee).map(Standby::new),
        }))
    }
}
