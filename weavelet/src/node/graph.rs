//! The app's graph as one node sees it: which parts are here, and how they depend on each other.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use weavelet_wire::operator::rollout::lease::Holder;
use weavelet_wire::peer::handshake::{Identity, Offer, PROTOCOL};
use weaver_topology::{ComponentId, Plan};

use super::{HostedPart, Incarnation};
use crate::app::{Assembly, PartId};
use crate::base::context::Origin;
use crate::call::intercept::Side;
use crate::call::{Callee, Intake, Place, Start, StreamRules};
use crate::component::Tenure;
use crate::policy::Budget;
use crate::telemetry::logs::LogSource;

pub(crate) fn identity(plan: &Plan) -> Identity {
    let app = plan.app.clone();
    let id = plan.id.clone();
    let node = plan.node.clone();
    Identity { protocol: PROTOCOL, app, id, node }
}

pub(crate) fn origin(plan: &Plan) -> &'static Origin {
    let app = plan.app.clone();
    let deployment = plan.id.to_string();
    let node = plan.node.to_string();
    Origin { app, deployment, node, component: String::new() }.intern()
}

pub(crate) struct Graph {
    pub(crate) plan: Plan,
    pub(crate) assembly: Arc<Assembly>,
    /// For all calls that come from other processes.
    pub(crate) budget: Arc<Budget>,
    pub(crate) streams: Arc<StreamRules>,
    pub(super) origin: &'static Origin,
    /// By [`PartId`]; `None` for a part that is on other nodes.
    parts: Vec<Option<Arc<HostedPart>>>,
}

impl Graph {
    pub(super) fn new(
        plan: Plan,
        assembly: Arc<Assembly>,
        address: Option<SocketAddr>,
        incarnation: &Incarnation,
        start: impl Fn(PartId) -> Box<dyn Start>,
    ) -> Self {
        let origin = origin(&plan);
        let budget = Budget::new(plan.limits);
        let streams = StreamRules::new(plan.node.clone(), plan.limits);
        let own = || Holder {
            incarnation: format!("{:016x}", incarnation.id),
            release: plan.id.to_string(),
            place: format!("{} on {}", plan.node, crate::base::hostname()),
        };
        let host = |id: PartId| {
            let tenure = assembly.is_leased(id, &plan).then(|| Tenure::new(own()));
            let callee = Callee {
                origin: origin.of_component(&assembly.parts[id].label),
                methods: assembly.parts[id].methods(),
                interceptors: assembly.interceptors(Side::Serving, id),
                max_message: plan.limits.max_message,
                streams: Arc::clone(&streams),
                place: Place { node: plan.node.to_string(), address },
                intake: Intake::new(
                    Arc::clone(&budget),
                    &assembly.parts[id].label,
                    assembly.parts[id].methods(),
                    tenure.is_some(),
                ),
                audits: assembly.parts[id].methods().iter().map(|_| Default::default()).collect(),
                implementation: OnceLock::new(),
                start: start(id),
            };
            Arc::new(HostedPart::new(id, callee, tenure, &assembly.edges))
        };
        let held = assembly.held_for(&assembly.roots(&plan)).into_iter().enumerate();
        let parts = held.map(|(id, is_held)| is_held.then(|| host(id))).collect();
        Self { plan, assembly, budget, streams, origin, parts }
    }

    /// `None` if the part is on other nodes.
    pub(crate) fn part(&self, id: PartId) -> Option<&Arc<HostedPart>> {
        self.parts.get(id)?.as_ref()
    }

    /// The components and the local values that are here.
    pub(super) fn parts(&self) -> impl Iterator<Item = &Arc<HostedPart>> {
        self.parts.iter().flatten()
    }

    /// The components that are here, in the plan's order.
    pub(crate) fn components(&self) -> impl Iterator<Item = &Arc<HostedPart>> {
        self.plan.components.iter().filter_map(|&id| self.part(id))
    }

    /// The shortest name of any of the app's components.
    pub(crate) fn label(&self, id: ComponentId) -> &'static str {
        &self.origin.of_component(&self.assembly.parts[id].label).component
    }

    pub(crate) fn full_name(&self, id: ComponentId) -> &str {
        &self.assembly.manifest.components[id].name
    }

    pub(super) fn is_lazy(&self, id: PartId) -> bool {
        self.assembly.parts[id].recipe.lazy
    }

    pub(super) fn is_local_value(&self, id: PartId) -> bool {
        self.assembly.parts[id].interface.is_none()
    }

    /// The parts here that must have started before `part` does.
    pub(super) fn prerequisites(&self, part: &HostedPart) -> impl Iterator<Item = PartId> {
        // A remote dependency may call back to this node, so what lies below it counts too.
        let components = self.components().map(|other| other.id);
        let components = components.filter(|&id| part.depends_on(id) && !self.is_lazy(id));
        let direct = self.assembly.edges[part.id].iter().copied();
        components.chain(direct.filter(|&id| self.is_local_value(id)))
    }

    /// Whether work in flight here may reach `part` by way of another node.
    pub(super) fn is_called_back(&self, part: &HostedPart) -> bool {
        let mut callers = (0..self.assembly.manifest.components.len())
            .filter(|&id| self.part(id).is_none() && self.assembly.edges[id].contains(&part.id));
        callers.any(|caller| self.components().any(|part| part.depends_on(caller)))
    }

    /// Stays the same when this replica restarts, so that its routed keys come back to it.
    pub(crate) fn routing_id(&self) -> u64 {
        let address = self.plan.address.as_ref().map(ToString::to_string).unwrap_or_default();
        let node = &self.plan.node;
        let host = crate::base::hostname();
        xxhash_rust::xxh3::xxh3_64(format!("{node} {host} {address}").as_bytes())
    }

    /// What peers may call here, in the plan's order.
    pub(crate) fn offers(&self) -> Vec<Offer> {
        let offer = |part: &Arc<HostedPart>| Offer {
            name: self.full_name(part.id).to_owned(),
            methods: part.callee.methods.iter().map(|method| method.offer()).collect(),
        };
        self.components().map(offer).collect()
    }

    pub(crate) fn log_sources(&self) -> impl Iterator<Item = LogSource> {
        self.components().map(|hosted| {
            let part = &self.assembly.parts[hosted.id];
            let has_listener = part.listeners().next().is_some();
            LogSource { module: part.recipe.module, has_listener, origin: hosted.callee.origin }
        })
    }
}
