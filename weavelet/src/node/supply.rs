//! Gathers the arguments of a `start`.

use std::sync::Arc;

use weaver_topology::settings::Secrets;
use weaver_topology::{ComponentId, Report};

use super::{Node, Unit};
use crate::app::Binding;
use crate::call::{Edge, Method, MethodMetrics, Names, Target};
use crate::component::{Supplied, Supply};
use crate::intercept::Side;
use crate::interface::MethodSpec;
use crate::{Error, Listener, Result, Shutdown};

/// The caller's name in a call that comes from no component.
pub(crate) const EXTERNAL: &str = "external";

impl Node {
    pub(super) fn supply(&self, unit: &Unit) -> Result<Supply> {
        let bindings = self.assembly.parts[unit.id].bindings.iter();
        let supplied: Result<Vec<_>> =
            bindings.map(|binding| self.supply_one(unit, binding)).collect();
        Ok(Supply(supplied?.into_iter()))
    }

    fn supply_one(&self, unit: &Unit, binding: &Binding) -> Result<Supplied> {
        let lacking = |what: &str| Error::msg(format_args!("this node lacks `{what}`"));
        Ok(match binding {
            Binding::Components { targets, .. } => {
                let edge = |&id: &ComponentId| {
                    Some((self.assembly.parts[id].instance.clone(), self.edge(Some(unit), id)?))
                };
                Supplied::Components(targets.iter().filter_map(edge).collect())
            }
            Binding::Settings { owner, read } => {
                let mut report = Report::default();
                let value = (read.read)(
                    &self.settings,
                    *owner,
                    Secrets::All,
                    self.assembly.validators(),
                    &mut report,
                );
                Supplied::Value(value.filter(|_| !report.has_errors()).ok_or(report)?)
            }
            Binding::Listener(name) => {
                let door = self.listeners.get(*name).ok_or_else(|| lacking(name))?;
                Supplied::Listener(Listener::new(Arc::clone(door)))
            }
            Binding::Local(id) => {
                let instance = self.unit(*id).and_then(|local| local.instance.get());
                let instance = instance.ok_or_else(|| lacking(&self.assembly.parts[*id].label))?;
                Supplied::Value(Arc::clone(&instance.value))
            }
            Binding::Shutdown => Supplied::Shutdown(Shutdown::new(unit.shutdown.clone())),
            Binding::NodeInfo => Supplied::NodeInfo(self.info.clone()),
        })
    }

    /// The way from `caller`, or from outside, to `callee`; `None` if no node hosts that.
    pub(crate) fn edge(&self, caller: Option<&Unit>, callee: ComponentId) -> Option<Arc<Edge>> {
        let target = match self.unit(callee) {
            Some(unit) => Target::Local(Arc::clone(unit)),
            None => Target::Remote(self.network.transport(callee)?),
        };
        let remote = matches!(target, Target::Remote(_));
        let caller_name = caller.map_or(EXTERNAL, |unit| &unit.origin.component);
        let component = self.label(callee);
        let method = |spec: &'static MethodSpec| Method {
            spec,
            name: format!("{component}.{}", spec.name),
            metrics: MethodMetrics::new(&Names {
                caller: caller_name,
                component,
                method: spec.name,
                remote,
            }),
        };
        Some(Arc::new(Edge {
            caller: caller_name,
            caller_id: caller.and_then(|unit| unit.id.try_into().ok()).unwrap_or(u16::MAX),
            callee: component,
            origin: caller.map_or(self.info.origin, |unit| unit.origin),
            target,
            methods: self.assembly.parts[callee].methods().iter().map(method).collect(),
            interceptors: self.assembly.interceptors(Side::Calling, callee),
            limits: self.plan.limits,
        }))
    }

    /// The shortest name of any of the app's components.
    pub(crate) fn label(&self, id: ComponentId) -> &'static str {
        &self.info.origin.of_component(&self.assembly.parts[id].label).component
    }

    /// The value of a hosted component that has started.
    pub(crate) fn value(&self, id: ComponentId) -> Option<crate::component::Shared> {
        Some(Arc::clone(&self.unit(id)?.instance.get()?.value))
    }
}
