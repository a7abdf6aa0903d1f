//! Finds what answers each parameter of a `start`.

use std::any::TypeId;

use weaver_topology::{ComponentId, Problem, Report};

use super::{PartId, Registration};
use crate::call::InterfaceId;
use crate::component::{Need, Recipe, ScheduleSpec, SettingsType, Wanted, Which};

/// What a parameter will be given.
#[derive(Clone)]
pub(crate) enum Binding {
    Components {
        targets: Vec<ComponentId>,
        optional: bool,
    },
    /// Owners are numbered as components first, then app-wide tables.
    Settings {
        owner: usize,
        read: SettingsType,
    },
    Listener(&'static str),
    Local(PartId),
    Shutdown,
    NodeInfo,
    Lease,
    Release,
    TaskArgs,
    /// With its name, and the expression in its attribute.
    Schedule(ScheduleSpec),
}

/// What has parameters.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Taker {
    Component(ComponentId),
    Provider,
    Task,
    ReleaseTask,
}

/// All that parameters can be bound to.
pub(super) struct Binder<'a> {
    pub(super) components: &'a [Registration],
    pub(super) locals: &'a [(TypeId, Recipe)],
    pub(super) tables: &'a [(String, SettingsType)],
    /// Whether a local value that is missing may yet be supplied.
    pub(super) is_partial: bool,
}

impl Binder<'_> {
    /// Binds the needs of the part that is called `name`.
    pub(super) fn bind(
        &self,
        taker: Taker,
        name: &str,
        recipe: &Recipe,
        report: &mut Report,
    ) -> Vec<Binding> {
        let mut bindings = Vec::new();
        let is_awaited = |need: &&Need| matches!(need.0, Wanted::Local(id, _) if self.is_partial && self.locals.iter().all(|local| local.0 != id));
        for need in recipe.needs.iter().filter(|need| !is_awaited(need)) {
            match self.one(taker, recipe, &need.0, &bindings) {
                Ok(binding) => bindings.push(binding),
                Err((cause, remedy)) => {
                    report.add(Problem::error(format!("`{name}` {cause}"), remedy))
                }
            }
        }
        bindings
    }

    fn one(
        &self,
        taker: Taker,
        recipe: &Recipe,
        wanted: &Wanted,
        before: &[Binding],
    ) -> Result<Binding, (String, String)> {
        let id = if let Taker::Component(id) = taker { Some(id) } else { None };
        let refuse = |cause: &str, remedy: &str| Err((cause.to_owned(), remedy.to_owned()));
        match *wanted {
            Wanted::Component(..) | Wanted::Listener(_) if taker == Taker::Provider => refuse(
                "has a provider that takes a component or a listener",
                "a provider can take `Config`, `Local`, `NodeInfo` and `Shutdown`; for more, write a component",
            ),
            Wanted::Component(..) if taker == Taker::ReleaseTask => refuse(
                "takes a component, but a release task runs before any has started",
                "give it the `Local` values that it needs, or make it a plain `task`",
            ),
            Wanted::Listener(_) | Wanted::Schedule(..) if id.is_none() => refuse(
                "takes a listener or a schedule, which only a component can",
                "remove the parameter",
            ),
            Wanted::TaskArgs if matches!(taker, Taker::Task | Taker::ReleaseTask) => {
                Ok(Binding::TaskArgs)
            }
            Wanted::TaskArgs => {
                refuse("takes `TaskArgs`, which only a task can", "remove the parameter")
            }
            Wanted::Schedule(spec) if recipe.singleton && !recipe.lazy => {
                Ok(Binding::Schedule(spec))
            }
            Wanted::Schedule(ScheduleSpec { name, .. }) => refuse(
                &format!("has the schedule `{name}`, which must run on exactly one node"),
                "make the component a `singleton`, and not `lazy`",
            ),
            Wanted::Lease if recipe.failover => Ok(Binding::Lease),
            Wanted::Lease => {
                refuse("takes a `Lease`, but has none", "make it a `singleton` with `failover`")
            }
            Wanted::Release => Ok(Binding::Release),
            Wanted::Listener(_) if recipe.failover => refuse(
                "has `failover`, so nothing would serve its listener on the replicas that stand by",
                "give the listener to another component, which calls this one",
            ),
            Wanted::NoSchedule(parameter) => refuse(
                &format!("gives `cron` or `retry` to its parameter `{parameter}`"),
                "make its type `Schedule`",
            ),
            Wanted::Component(interface, which) => self.component(id, interface, which),
            Wanted::Settings(read) => {
                let table = self.tables.iter().position(|table| table.1.id == read.id);
                let has_own = before
                    .iter()
                    .any(|b| matches!(b, Binding::Settings { owner, .. } if Some(*owner) == id));
                match (table, id) {
                    (Some(table), _) => {
                        Ok(Binding::Settings { owner: self.components.len() + table, read })
                    }
                    (None, Some(id)) if !has_own => Ok(Binding::Settings { owner: id, read }),
                    (None, _) => Err((
                        format!("takes a `Config<{}>`, for which there is no table", read.name),
                        format!("name one with `.settings::<{}>(\"table\")`", read.name),
                    )),
                }
            }
            Wanted::Listener(_) if recipe.lazy => {
                refuse("is lazy, so nothing would serve its listener", "remove `lazy`")
            }
            Wanted::Listener(name) => {
                let is_legal = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
                if name.is_empty() || name == "admin" || !name.chars().all(is_legal) {
                    let remedy =
                        "use ASCII letters, digits, `-` and `_`, and leave `admin` to the node";
                    return refuse(&format!("cannot have a listener called `{name}`"), remedy);
                }
                Ok(Binding::Listener(name))
            }
            Wanted::Local(type_id, type_name) => {
                let found = self.locals.iter().position(|local| local.0 == type_id);
                found.map(|local| Binding::Local(self.components.len() + local)).ok_or_else(|| {
                    let cause =
                        format!("needs a `Local<{type_name}>`, which the app does not have");
                    (cause, "add one with `.supply(value)` or `.provide(function)`".to_owned())
                })
            }
            Wanted::Shutdown => Ok(Binding::Shutdown),
            Wanted::NodeInfo => Ok(Binding::NodeInfo),
            Wanted::Misnamed(parameter) => refuse(
                &format!("gives a `name` to its parameter `{parameter}`"),
                "only a `Listener` and a `Ref` can have one; remove the attribute",
            ),
        }
    }

    fn component(
        &self,
        caller: Option<PartId>,
        interface: InterfaceId,
        which: Which,
    ) -> Result<Binding, (String, String)> {
        let all = self.components.iter().enumerate().filter(|(_, c)| c.interface == interface);
        let Which::One { instance, optional } = which else {
            // The caller is left out, so that one instance can be a front for all the others.
            let targets = all.map(|(id, _)| id).filter(|&id| Some(id) != caller).collect();
            return Ok(Binding::Components { targets, optional: true });
        };
        let found = all.clone().find(|(_, c)| c.instance.as_deref() == instance).map(|(id, _)| id);
        if found.is_some() || optional {
            return Ok(Binding::Components { targets: Vec::from_iter(found), optional });
        }
        let remedy = match (instance, all.filter_map(|(_, c)| c.instance.as_deref()).next()) {
            (Some(instance), _) => format!("add it with `.add_named::<Type>(\"{instance}\")`"),
            (None, Some(other)) => {
                format!("ask for one of its instances, as in `#[weavelet(name = \"{other}\")]`")
            }
            (None, None) => "add the type that implements it with `.add::<Type>()`".to_owned(),
        };
        Err((format!("needs `{}`, which the app does not have", interface.name(instance)), remedy))
    }
}
