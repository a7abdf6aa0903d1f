//! What an app's binary says about itself.

use serde::{Deserialize, Serialize};

use crate::report::{Invalid, Report, suggest};
use crate::source::Located;

/// A component's index in its [`Manifest`].
pub type ComponentId = usize;

/// An app's components, once `weaver.toml` has chosen among their implementations.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// In the order of their registration.
    pub components: Vec<ComponentInfo>,
    /// Whether the settings hold the value of any secret, and not only where to find it.
    pub has_literal_secrets: bool,
    /// For each of those values, the keys that lead to it in the files.
    #[serde(default)]
    pub literal_secrets: Vec<Vec<String>>,
    /// In the order of their registration.
    pub tasks: Vec<TaskInfo>,
    /// The credentials of the references that the app reads as secrets. `None` from an app that is too old to say.
    #[serde(default)]
    pub secrets: Option<Vec<String>>,
    /// What it was built with.
    #[serde(default)]
    pub features: Vec<Feature>,
}

/// A cargo feature of `weavelet` that a topology may need.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Feature {
    /// For `domains`.
    Acme,
    /// For `[leases]`.
    Postgres,
    /// One that only a later version knows.
    #[serde(other)]
    Unknown,
}

/// Work that runs to its end, in a process of its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TaskInfo {
    /// Its name.
    pub name: String,
    /// Whether it runs before the nodes of each release start.
    pub is_release: bool,
    /// The components that it calls.
    pub dependencies: Vec<Dependency>,
    /// The credentials that its settings name, and those of its local values.
    pub credentials: Vec<String>,
}

/// One component, or one named instance of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ComponentInfo {
    /// `crate::Trait`, or `crate::Trait.instance`.
    pub name: String,
    /// The type that implements it.
    pub implementation: String,
    /// The components that it calls.
    pub dependencies: Vec<Dependency>,
    /// The names of the listeners that it owns.
    pub listeners: Vec<String>,
    /// The methods of its interface.
    pub methods: Vec<MethodInfo>,
    /// Whether at most one replica may exist.
    pub singleton: bool,
    /// Whether it is a singleton that may have several all the same, of which one holds a lease.
    #[serde(default)]
    pub failover: bool,
    /// Whether it starts on first use.
    pub lazy: bool,
    /// The credentials that its settings name, and those of its local values.
    pub credentials: Vec<String>,
    /// Whether it is known to have no way to the state directory.
    pub is_stateless: bool,
    /// Its schedules.
    #[serde(default)]
    pub schedules: Vec<ScheduleInfo>,
}

/// One schedule of a component.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScheduleInfo {
    /// The name of its parameter.
    pub name: String,
    /// Its expression.
    pub cron: String,
    /// The next times at which it is due, as people read them.
    pub next: Vec<String>,
}

/// An edge of the app's graph.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Dependency {
    /// The component that is called.
    pub component: ComponentId,
    /// Whether the caller can do without it.
    pub optional: bool,
}

/// One method of an interface.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MethodInfo {
    /// The method's name.
    pub name: String,
    /// As written in the trait, without `&self`.
    pub signature: String,
    /// Whether its arguments choose the replica.
    pub routed: bool,
    /// Whether it may run twice.
    #[serde(default)]
    pub retry: bool,
    /// Whether it runs to its end once it has begun.
    pub no_retry: bool,
    /// Its types that hold an untagged enum, and have neither `Debug` nor `PartialEq`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blind_types: Vec<String>,
}

impl ComponentInfo {
    /// The entry point's full name.
    pub const MAIN: &str = "weavelet::Main";

    /// The name without its crate.
    pub fn short_name(&self) -> &str {
        short_name(&self.name)
    }

    /// Whether this is the entry point.
    pub fn is_main(&self) -> bool {
        self.name == Self::MAIN
    }
}

/// A component's name without its crate.
pub fn short_name(name: &str) -> &str {
    name.rsplit("::").next().unwrap_or(name)
}

/// Service Weaver's files name a component with the path of its Go package.
fn without_package(written: &str) -> &str {
    match written.rsplit('/').next().unwrap_or(written) {
        "main" => ComponentInfo::MAIN,
        last => last,
    }
}

impl Manifest {
    /// The component that a user means by `written`.
    pub fn find(&self, written: &str) -> Result<ComponentId, Invalid> {
        let names: Vec<&str> = self.components.iter().map(|c| c.name.as_str()).collect();
        Self::find_among(&names, written)
    }

    /// The index of the full name that `written` stands for.
    pub fn find_among(names: &[&str], written: &str) -> Result<usize, Invalid> {
        let last = without_package(written);
        let matches = Self::matches(names, written);
        match matches[..] {
            [only] => Ok(only),
            [] => {
                let known =
                    names.iter().map(|n| if last.contains("::") { n } else { short_name(n) });
                let cause = format!("the app has no component `{written}`");
                Err(Invalid::new(cause, suggest(last, known)))
            }
            _ => {
                let full: Vec<String> =
                    matches.iter().map(|&i| format!("`{}`", names[i])).collect();
                let cause = format!("`{written}` could be any of {} components", full.len());
                Err(Invalid::new(cause, format!("write {}", full.join(" or "))))
            }
        }
    }

    /// The indices of all the full names that `written` could stand for.
    pub(crate) fn matches(names: &[&str], written: &str) -> Vec<usize> {
        let last = without_package(written);
        (0..names.len()).filter(|&i| names[i] == last || short_name(names[i]) == last).collect()
    }

    pub(crate) fn resolve(
        &self,
        name: &Located<String>,
        report: &mut Report,
    ) -> Option<ComponentId> {
        self.find(name).map_err(|e| report.add(name.place.error(e.cause, e.remedy))).ok()
    }

    /// The shortest name that means only this component.
    pub fn label(&self, id: ComponentId) -> &str {
        let component = &self.components[id];
        let twins = self.components.iter().filter(|c| c.short_name() == component.short_name());
        if twins.count() == 1 { component.short_name() } else { &component.name }
    }

    /// Each component's dependencies, in the form that [`crate::graph`] takes.
    pub fn edges(&self) -> Vec<Vec<ComponentId>> {
        let targets = |c: &ComponentInfo| c.dependencies.iter().map(|d| d.component).collect();
        self.components.iter().map(targets).collect()
    }

    /// The indices of the tasks that run before each release, in their order.
    pub fn release_tasks(&self) -> impl Iterator<Item = usize> {
        (0..self.tasks.len()).filter(|&task| self.tasks[task].is_release)
    }

    /// Every listener, with the component that owns it.
    pub fn listeners(&self) -> impl Iterator<Item = (&str, ComponentId)> {
        let components = self.components.iter().enumerate();
        components.flat_map(|(id, c)| c.listeners.iter().map(move |name| (name.as_str(), id)))
    }
}
