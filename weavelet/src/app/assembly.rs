//! An app with every name resolved: a graph of parts.

use std::collections::BTreeSet;
use std::sync::Arc;

use weaver_topology::{
    ComponentId, ComponentInfo, Config, Dependency, Feature, Manifest, MethodInfo, Plan, Problem,
    Report, TaskInfo, graph,
};

use super::binding::{Binder, Binding, Taker};
use super::{App, Closer, Registration, Task, choice};
use crate::call::intercept::{Chain, Side};
use crate::call::{InterfaceId, MethodSpec};
use crate::component::{Recipe, Validator};

/// An index into [`Assembly::parts`]. A component's is its [`ComponentId`].
pub(crate) type PartId = usize;

pub(crate) struct Assembly {
    pub(crate) manifest: Manifest,
    /// The components, then the local values, then the tasks.
    pub(crate) parts: Vec<Part>,
    /// For each part, the parts that it depends on.
    pub(crate) edges: Vec<Vec<PartId>>,
    /// What is left of the app: its tables, validators and interceptors.
    pub(super) app: App,
}

/// Something that starts and stops: a component, a local value or a task.
pub(crate) struct Part {
    /// Its shortest name.
    pub(crate) label: String,
    /// `None` for a local value or a task.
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

    fn dependencies(&self) -> Vec<Dependency> {
        let dependencies = self.bindings.iter().flat_map(|binding| match binding {
            Binding::Components { targets, optional } => targets
                .iter()
                .map(|&component| Dependency { component, optional: *optional })
                .collect(),
            _ => Vec::new(),
        });
        dependencies.collect()
    }

    fn without_interface(label: String, recipe: &Recipe, bindings: Vec<Binding>) -> Self {
        Self {
            label,
            interface: None,
            instance: String::new(),
            recipe: recipe.clone(),
            bindings,
            is_fake: false,
        }
    }

    fn describe(&self, name: String) -> ComponentInfo {
        let method = |method: &MethodSpec| MethodInfo {
            name: method.name.to_owned(),
            signature: method.signature.to_owned(),
            routed: method.key.is_some(),
            retry: method.retry,
            no_retry: method.no_retry,
            blind_types: method.blind_types().into_iter().map(str::to_owned).collect(),
        };
        ComponentInfo {
            credentials: Vec::new(),
            is_stateless: false,
            schedules: Vec::new(),
            name,
            implementation: self.recipe.implementation.to_owned(),
            dependencies: self.dependencies(),
            listeners: self.listeners().map(str::to_owned).collect(),
            methods: self.methods().iter().map(method).collect(),
            singleton: self.recipe.singleton,
            failover: self.recipe.failover,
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
                None if app.is_partial => {}
                None => report.add(Problem::error(
                    format!("`on_close` is given a `Local<{name}>`, which the app does not have"),
                    "add one with `.supply(value)` or `.provide(function)`",
                )),
            }
        }

        let binder = Binder {
            components: &components,
            locals: &locals,
            tables: &app.tables,
            is_partial: app.is_partial,
        };
        let mut parts = Vec::new();
        let features = [
            (cfg!(feature = "acme"), Feature::Acme),
            (cfg!(feature = "postgres"), Feature::Postgres),
        ];
        let features =
            features.into_iter().filter_map(|(is_on, feature)| is_on.then_some(feature)).collect();
        let mut manifest = Manifest { features, ..Manifest::default() };
        for (id, registration) in components.iter().enumerate() {
            let (name, Registration { interface, instance, recipe, is_fake }) =
                (registration.name(), registration.clone());
            let bindings = binder.bind(Taker::Component(id), &name, &recipe, report);
            let interface = Some(interface);
            let instance = instance.unwrap_or_default();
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
            let bindings = binder.bind(Taker::Provider, &label, recipe, report);
            parts.push(Part::without_interface(label, recipe, bindings));
        }
        for Task { name, is_release, recipe } in &app.tasks {
            let taker = if *is_release { Taker::ReleaseTask } else { Taker::Task };
            let part = Part::without_interface(
                name.clone(),
                recipe,
                binder.bind(taker, name, recipe, report),
            );
            let name = name.clone();
            let dependencies = part.dependencies();
            manifest.tasks.push(TaskInfo {
                name,
                is_release: *is_release,
                dependencies,
                credentials: Vec::new(),
            });
            parts.push(part);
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
        for (index, TaskInfo { name, .. }) in self.manifest.tasks.iter().enumerate() {
            let is_legal = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
            if !(1..=64).contains(&name.len())
                || name.starts_with('-')
                || !name.chars().all(is_legal)
            {
                let remedy = "use up to 64 ASCII letters, digits, `-` and `_`";
                report.add(Problem::error(format!("`{name}` cannot name a task"), remedy));
            } else if self.manifest.tasks[..index].iter().any(|other| other.name == *name) {
                report.add(Problem::error(
                    format!("the app has two tasks called `{name}`"),
                    "rename one",
                ));
            }
        }
        let listeners: Vec<(&str, ComponentId)> = self.manifest.listeners().collect();
        for (index, &(name, owner)) in listeners.iter().enumerate() {
            if let Some(&(_, first)) = listeners[..index].iter().find(|other| other.0 == name) {
                let a = &self.parts[first].label;
                let b = &self.parts[owner].label;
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

    /// Warns of fields that arrive in a local call, and not in a remote one.
    pub(crate) fn warn_of_lost_fields(&self, report: &mut Report) {
        let mut known = BTreeSet::new();
        for (part, method) in
            self.parts.iter().flat_map(|part| part.methods().iter().map(move |m| (part, m)))
        {
            for field in
                method.lost_fields().into_iter().filter(|field| known.insert(field.clone()))
            {
                let component = &part.label;
                let method = method.name;
                let message = format!(
                    "`{field}` would not arrive if `{component}.{method}` were called on another node"
                );
                let help = "serde skips it in one direction; remove `skip_serializing` or `skip_deserializing`, or give the call a type of its own";
                report.add(Problem::error(message, help).warning());
            }
        }
    }

    pub(crate) fn task_part(&self, task: usize) -> PartId {
        self.parts.len() - self.manifest.tasks.len() + task
    }

    /// The components and the tasks of a plan.
    pub(crate) fn roots(&self, plan: &Plan) -> Vec<PartId> {
        plan.components
            .iter()
            .copied()
            .chain(plan.tasks.iter().map(|&task| self.task_part(task)))
            .collect()
    }

    /// The parts that a node must hold for these components or tasks: those and their local values.
    pub(crate) fn held_for(&self, roots: &[PartId]) -> Vec<bool> {
        let is_local = |&id: &PartId| self.parts[id].interface.is_none();
        let edges: Vec<Vec<PartId>> = self
            .edges
            .iter()
            .map(|edges| edges.iter().copied().filter(is_local).collect())
            .collect();
        graph::reachable(&edges, roots.iter().copied())
    }

    /// The components that these components or tasks call.
    pub(crate) fn callees(&self, callers: &[PartId]) -> impl Iterator<Item = ComponentId> {
        let all = callers.iter().flat_map(|&id| &self.edges[id]).copied();
        all.filter(|&id| id < self.manifest.components.len())
    }

    pub(crate) fn interceptors(&self, side: Side, callee: PartId) -> Chain {
        let interface = self.parts[callee].interface;
        let all = self.app.interceptors.iter();
        let fitting = all
            .filter(|(chosen, only, _)| *chosen == side && (only.is_none() || *only == interface));
        fitting.map(|(.., interceptor)| Arc::clone(interceptor)).collect()
    }

    /// Whether `plan` hosts the part, and that takes turns with its other replicas.
    pub(crate) fn is_leased(&self, id: PartId, plan: &Plan) -> bool {
        plan.leases.is_some() && self.parts[id].recipe.failover && plan.components.contains(&id)
    }

    pub(crate) fn validators(&self) -> &[Validator] {
        &self.app.validators
    }
}

fn close_with(recipe: &mut Recipe, closer: Closer) {
    let start = Arc::clone(&recipe.start);
    recipe.start = Arc::new(move |supply| {
        let starting = start(supply);
        let closer = Arc::clone(&closer);
        Box::pin(async move {
            let mut instance = starting.await?;
            let value = Arc::clone(&instance.value);
            instance.stop = Some(Box::new(move || closer(Arc::clone(&value))));
            Ok(instance)
        })
    });
}
