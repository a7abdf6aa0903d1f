//! An app with a test's settings and fakes, and the plans of its nodes.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use weaver_topology::{
    BindAddress, ComponentId, Config, DialAddress, NodeName, PeerPlan, Plan, Report, graph,
};

use crate::app::{AppSettings, Assembly, Registration};
use crate::call::InterfaceId;
use crate::component::{Recipe, Wanted};
use crate::network::peers::Peers;
use crate::node::{Node, Setup};
use crate::{App, Error, Interface, Result};

pub(crate) struct Blueprint {
    pub(crate) app: App,
    /// Texts in TOML, each laid over the one before.
    pub(crate) config: Vec<String>,
}

/// An app whose names are resolved, ready for nodes to be made from it.
pub(crate) struct Built {
    pub(crate) assembly: Arc<Assembly>,
    pub(crate) settings: Arc<AppSettings>,
    /// The whole app on one node.
    pub(crate) plan: Plan,
}

impl Blueprint {
    pub(crate) fn add_config(&mut self, toml: &str) {
        self.config.push(toml.to_owned());
    }

    pub(crate) fn add_fake<T: Interface + ?Sized>(&mut self, instance: Option<&str>, fake: Arc<T>) {
        let interface = InterfaceId::of::<T>();
        let instance = instance.map(str::to_owned);
        self.app.components.push(Registration {
            interface,
            instance,
            recipe: Recipe::fake(fake),
            is_fake: true,
        });
    }

    /// The full names of the fakes.
    pub(super) fn fakes(&self) -> Vec<String> {
        self.app
            .components
            .iter()
            .filter(|component| component.is_fake)
            .map(Registration::name)
            .collect()
    }

    /// Makes room for a fake that lives in the test's process. One that nothing names is left out.
    pub(super) fn assume_fake(&mut self, name: &str) {
        let instance = name.split_once('.').map(|(_, instance)| instance);
        let known = self.app.components.iter().flat_map(|component| {
            let needed = component.recipe.needs.iter();
            let needed = needed.filter_map(|need| {
                if let Wanted::Component(id, _) = need.0 { Some(id) } else { None }
            });
            needed.chain([component.interface])
        });
        let Some(interface) = known.into_iter().find(|id| id.name(instance) == name) else {
            return;
        };
        let recipe = Recipe::new("a fake", Vec::new(), |_| {
            Box::pin(async { Err(Error::msg("it is elsewhere")) })
        });
        self.app.components.push(Registration {
            interface,
            instance: instance.map(str::to_owned),
            recipe,
            is_fake: true,
        });
    }

    /// Settings are read as each component starts, so a test gives only those that it needs.
    pub(crate) fn build(self) -> Result<Built> {
        let mut report = Report::default();
        let Some(config) =
            Config::parse_layers("the test's weaver.toml", &self.config, &mut report)
        else {
            return Err(report.into());
        };
        let assembly = Assembly::new(self.app, &config, &mut report);
        let mut settings = assembly.assign(&config, [], &mut report);
        if report.has_errors() {
            return Err(report.into());
        }
        // The wall clock must not reach a test: a schedule runs only when the test fires it.
        settings.timetables.clear();
        let mut plan = Plan::single(&config, &assembly.manifest);
        plan.listeners.values_mut().for_each(|address| *address = BindAddress::any_local());
        Ok(Built { assembly: Arc::new(assembly), settings: Arc::new(settings), plan })
    }
}

impl Built {
    pub(crate) fn find(&self, interface: InterfaceId, instance: &str) -> Result<ComponentId> {
        let found = self
            .assembly
            .parts
            .iter()
            .position(|part| part.interface == Some(interface) && part.instance == instance);
        let name = interface.name(Some(instance).filter(|instance| !instance.is_empty()));
        found.ok_or_else(|| Error::msg(format_args!("the app has no `{name}`; add it, or a fake")))
    }

    /// `id` and the components below it, each after those that it needs.
    pub(crate) fn closure(&self, id: ComponentId) -> Vec<ComponentId> {
        let edges = self.assembly.manifest.edges();
        let needed = graph::reachable(&edges, [id]);
        let levels = graph::levels(&edges).0;
        let mut closure: Vec<ComponentId> = (0..edges.len()).filter(|&id| needed[id]).collect();
        closure.sort_by_key(|&id| levels[id]);
        closure
    }

    /// Runs the release tasks, on a node that is there only for them.
    pub(crate) async fn run_release_tasks(&self, state_dir: &Path) -> Result<()> {
        let plan =
            Plan { tasks: self.plan.tasks.clone(), ..self.plan_apart(None, &BTreeMap::new()) };
        let network = Arc::new(Peers::connect(&plan, &self.assembly, None, [], None));
        let node =
            Node::new(Setup::plain(&self.assembly, &self.settings, plan, network, state_dir));
        let result = node.run_release_tasks().await;
        result.and(node.stop().await)
    }

    /// The plan of a node that hosts `own` alone, or nothing, beside nodes at `addresses`.
    pub(crate) fn plan_apart(
        &self,
        own: Option<ComponentId>,
        addresses: &BTreeMap<ComponentId, SocketAddr>,
    ) -> Plan {
        let name = |id: Option<ComponentId>| {
            let label = id.map_or("test", |id| &self.assembly.parts[id].label);
            let plain: String =
                label.chars().filter(char::is_ascii_alphanumeric).take(40).collect();
            format!("{}-node", plain.to_lowercase()).parse().unwrap_or_else(|_| NodeName::single())
        };
        let peers = addresses.iter().map(|(&id, address)| PeerPlan {
            balancer: None,
            name: name(Some(id)),
            dial: vec![DialAddress::from(*address)],
            components: vec![id],
            domains: Vec::new(),
        });
        let listeners = own.into_iter().flat_map(|id| self.assembly.parts[id].listeners());
        Plan {
            node: name(own),
            address: own.map(|_| BindAddress::any_local()),
            components: Vec::from_iter(own),
            listeners: listeners.map(|name| (name.to_owned(), BindAddress::any_local())).collect(),
            tasks: Vec::new(),
            peers: peers.collect(),
            ..self.plan.clone()
        }
    }
}
