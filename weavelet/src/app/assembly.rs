//! An app with every name resolved: a graph of parts.

use std::sync::Arc;

use weaver_topology::{
    ComponentId, ComponentInfo, Config, Dependency, Manifest, MethodInfo, Problem, Report, graph,
};

use super::binding::{Binder, Binding};
use super::{App, Closer, Registration, choice};
use crate::call::intercept::{Chain, Side};
use crate::call::{InterfaceId, MethodSpec};
use crate::component::{Recipe, Validator};

/// An index into [`Assembly::parts`]. A component's is its [`ComponentId`].
pub(crate) type PartId = usize;

pub(crate) struct Assembly {
    pub(crate) manifest: Manifest,
    /// The components, then the local values.
    pub(crate) parts: Vec<Part>,
    /// For each part, the parts that it depends on.
    pub(crate) edges: Vec<Vec<PartId>>,
    /// What is left of the app: its tables, validators and interceptors.
    pub(super) app: App,
}

/// Something that starts and stops: a component, or a local value.
pub(crate) struct Part {
    /// Its shortest name.
    pub(crate) label: String,
    /// `None` for a local value.
    pub(crate) interface: Option<InterfaceId>,
    pub(crate) instance: String,
    pub(crate) recipe: Recipe,
    pub(crate) bindings: Vec<Binding>,
    pub(crate) is_fake: bool,
}

impl Part {
    pub(crate) fn methods(&self) -> &'static [MethodSpec] {
        self.interface.map_or(&[], |interface| interface.spec.methods)
    }

    pub(crate) fn listeners(&self) -> impl Iterator<Item = &'static str> {
        self.bindings
            .iter()
            .filter_map(|b| if let Binding::Listener(name) = b { Some(*name) } else { None })
    }

    fn describe(&self, name: String) -> ComponentInfo {
        let dependencies = self.bindings.iter().flat_map(|binding| match binding {
            Binding::Components { targets, optional } => targets
                .iter()
                .map(|&component| Dependency { component, optional: *optional })
                .collect(),
            _ => Vec::new(),
        });
        let method = |method: &MethodSpec| MethodInfo {
            name: method.name.to_owned(),
            signature: method.signature.to_owned(),
            routed: method.key.is_some(),
            no_retry: method.no_retry,
        };
        ComponentInfo {
            credentials: None,
            name,
            implementation: self.recipe.implementation.to_owned(),
            dependencies: dependencies.collect(),
            listeners: self.listeners().map(str::to_owned).collect(),
            methods: self.methods().iter().map(method).collect(),
            singleton: self.recipe.singleton,
            lazy: self.recipe.lazy,
        }
    }

    fn edges(&self) -> Vec<PartId> {
        let targets = self.bindings.iter().flat_map(|binding| match binding {
            Binding::Components { targets, .. } => targets.as_slice(),
            Binding::Local(part) => std::slice::from_ref(part),
            _ => &[],
        });
        targets.copied().collect()
    }
}

impl Assembly {
    /// The result can be run only if `report` gained no errors.
    pub(crate) fn new(mut app: App, config: &Config, report: &mut Report) -> Self {
        let components = choice::choose(std::mem::take(&mut app.components), config, report);
        let mut locals = std::mem::take(&mut app.locals);
        for (type_id, name, closer) in &app.closers {
            match locals.iter_mut().find(|local| local.0 == *type_id) {
                Some((_, recipe)) => close_with(recipe, Arc::clone(closer)),
                None => report.add(Problem::error(
                    format!("`on_close` is given a `Local<{name}>`, which the app does not have"),
                    "add one with `.supply(value)` or `.provide(function)`",
                )),
            }
        }

        let binder = Binder { components: &components, locals: &locals, tables: &app.tables };
        let (mut parts, mut manifest) = (Vec::new(), Manifest::default());
        for (id, registration) in components.iter().enumerate() {
            let (name, Registration { interface, instance, recipe, is_fake }) =
                (registration.name(), registration.clone());
            let bindings = binder.bind(id, &name, &recipe, report);
            let (interface, instance) = (Some(interface), instance.unwrap_or_default());
            parts.push(Part {
                label: String::new(),
                interface,
                instance,
                recipe,
                bindings,
                is_fake,
            });
            manifest.components.push(parts[id].describe(name));
        }
        for (id, part) in parts.iter_mut().enumerate() {
            manifest.label(id).clone_into(&mut part.label);
        }
        for (_, recipe) in &locals {
            let label = format!("Local<{}>", recipe.implementation);
            let bindings = binder.bind(parts.len(), &label, recipe, report);
            let (instance, recipe) = (String::new(), recipe.clone());
            parts.push(Part { label, interface: None, instance, recipe, bindings, is_fake: false });
        }

        let repeats = locals
            .iter()
            .enumerate()
            .filter(|(i, new)| locals[..*i].iter().any(|old| old.0 == new.0));
        for (_, (_, recipe)) in repeats {
            let message = format!("the app has two of `Local<{}>`", recipe.implementation);
            report.add(Problem::error(message, "remove one, or wrap each in a type of its own"));
        }
        let assembly =
            Self { edges: parts.iter().map(Part::edges).collect(), manifest, parts, app };
        assembly.check(report);
        assembly
    }

    fn check(&self, report: &mut Report) {
        if self.manifest.components.is_empty() {
            report.add(Problem::error(
                "the app has no components",
                "add them with `App::new().add::<Type>()`",
            ));
        }
        for cycle in graph::levels(&self.edges).1 {
            let names: Vec<&str> =
                cycle.iter().chain(cycle.first()).map(|&id| &*self.parts[id].label).collect();
            report.add(Problem::error(
                format!("these depend on each other in a cycle: {}", names.join(" -> ")),
                "move what they need of each other into a component that both can call",
            ));
        }
        let listeners: Vec<(&str, ComponentId)> = self.manifest.listeners().collect();
        for (index, &(name, owner)) in listeners.iter().enumerate() {
            if let Some(&(_, first)) = listeners[..index].iter().find(|other| other.0 == name) {
                let (a, b) = (&self.parts[first].label, &self.parts[owner].label);
                let message = format!("`{a}` and `{b}` both have a listener `{name}`");
                report.add(Problem::error(message, "rename one of the parameters"));
            }
        }
        let components = self.manifest.components.iter();
        for main in components.filter(|component| component.is_main() && component.lazy) {
            report.add(Problem::error(
                format!("`{}` is lazy, so it would never start", main.short_name()),
                "remove `lazy`",
            ));
        }
    }

    /// The parts that a node must hold in order to host `components`: those and their local values.
    pub(crate) fn held_for(&self, components: &[ComponentId]) -> Vec<bool> {
        let is_local = |&id: &PartId| self.parts[id].interface.is_none();
        let edges: Vec<Vec<PartId>> = self
            .edges
            .iter()
            .map(|edges| edges.iter().copied().filter(is_local).collect())
            .collect();
        graph::reachable(&edges, components.iter().copied())
    }

    /// The components that `components` call.
    pub(crate) fn callees(&self, components: &[ComponentId]) -> impl Iterator<Item = ComponentId> {
        components
            .iter()
            .flat_map(|&id| &self.manifest.components[id].dependencies)
            .map(|d| d.component)
    }

    pub(crate) fn interceptors(&self, side: Side, callee: PartId) -> Chain {
        let interface = self.parts[callee].interface;
        let all = self.app.interceptors.iter();
        let fitting =
            all.filter(|(own, only, _)| *own == side && (only.is_none() || *only == interface));
        fitting.map(|(.., interceptor)| Arc::clone(interceptor)).collect()
    }

    pub(crate) fn validators(&self) -> &[Validator] {
        &self.app.validators
    }
}

fn close_with(recipe: &mut Recipe, closer: Closer) {
    let start = Arc::clone(&recipe.start);
    recipe.start = Arc::new(move |supply| {
        let (starting, closer) = (start(supply), Arc::clone(&closer));
        Box::pin(async move {
            let mut instance = starting.await?;
            let value = Arc::clone(&instance.value);
            instance.stop = Some(Box::new(move || closer(Arc::clone(&value))));
            Ok(instance)
        })
    });
}
