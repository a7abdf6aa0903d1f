//! The nodes of one test, started as they are needed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::sync::{Mutex, OnceCell};
use weavelet_wire::operator::control::Fire;
use weavelet_wire::transport::dial::Channel;
use weaver_topology::launch::Addresses;
use weaver_topology::{ComponentId, Plan, suggest};

use super::child::{Child, Launcher};
use super::{Blueprint, Built, Runner, TestRun};
use crate::app::Binding;
use crate::call::Edge;
use crate::component::Shared;
use crate::network::peers::Peers;
use crate::node::{Node, Setup};
use crate::process::{BoundNode, Options};
use crate::telemetry::logs::Sink;
use crate::{Error, Result, TaskArgs};

pub(super) struct TestNodes {
    /// In the order of their start. First, so that they go before their directory.
    hosts: Mutex<Vec<TestNode>>,
    pub(super) built: Built,
    /// How the release tasks have ended, under a runner that gives them a node of their own.
    released: OnceCell<Result<()>>,
    runner: Runner,
    launcher: Launcher,
    pub(super) logs: Arc<Sink>,
    pub(super) state_dir: TempDir,
}

struct TestNode {
    components: Vec<ComponentId>,
    addresses: Addresses,
    process: Process,
}

enum Process {
    Here(BoundNode),
    Child(Box<Child>),
    /// The test's own node, which only calls.
    Caller(Arc<Node>),
}

impl TestNodes {
    pub(super) fn new(blueprint: Blueprint, test_run: &TestRun) -> Result<Self> {
        let state_dir = tempfile::Builder::new().prefix("weaver-test-").tempdir()?;
        let launcher = Launcher::new(test_run, &blueprint, state_dir.path());
        let runner = test_run.runner;
        let logs = Arc::clone(&test_run.logs);
        Ok(Self {
            hosts: Mutex::default(),
            built: blueprint.build()?,
            released: OnceCell::new(),
            runner,
            launcher,
            logs,
            state_dir,
        })
    }

    pub(super) async fn edge(&self, id: ComponentId) -> Result<Arc<Edge>> {
        let mut hosts = self.hosts.lock().await;
        let host = self.ensure(&mut hosts, id).await?;
        let node = match &hosts[host].process {
            Process::Here(bound) if self.runner == Runner::Local => Arc::clone(&bound.node),
            _ => {
                let node = self.caller(self.built.plan_apart(None, &addresses(&hosts)), [id]);
                node.start().await?;
                hosts.push(TestNode {
                    components: Vec::new(),
                    addresses: Addresses::default(),
                    process: Process::Caller(Arc::clone(&node)),
                });
                node
            }
        };
        node.edge(id).ok_or_else(|| Error::msg("the component is on no node"))
    }

    /// `None` if the component is in another process.
    pub(super) async fn value(&self, id: ComponentId) -> Result<Option<Shared>> {
        let mut hosts = self.hosts.lock().await;
        let host = self.ensure(&mut hosts, id).await?;
        let Process::Here(bound) = &hosts[host].process else { return Ok(None) };
        bound.node.ensure_started(id).await?;
        Ok(bound.node.graph.part(id).and_then(|part| part.value()))
    }

    pub(super) async fn listener(&self, name: &str) -> Result<SocketAddr> {
        let listeners = || self.built.assembly.manifest.listeners();
        let unknown = || {
            Error::msg(format_args!(
                "the app has no listener `{name}`; {}",
                suggest(name, listeners().map(|l| l.0))
            ))
        };
        let (_, owner) = listeners().find(|listener| listener.0 == name).ok_or_else(unknown)?;
        let mut hosts = self.hosts.lock().await;
        let host = self.ensure(&mut hosts, owner).await?;
        hosts[host].addresses.listeners.get(name).copied().ok_or_else(unknown)
    }

    async fn release(&self) -> Result<()> {
        if self.runner == Runner::Local {
            return Ok(());
        }
        self.released
            .get_or_init(|| self.built.run_release_tasks(self.state_dir.path()))
            .await
            .clone()
    }

    pub(super) async fn task(&self, name: &str, args: TaskArgs) -> Result<()> {
        let tasks = &self.built.assembly.manifest.tasks;
        let task = tasks.iter().position(|task| task.name == name).ok_or_else(|| {
            Error::msg(format_args!(
                "the app has no task `{name}`; {}",
                suggest(name, tasks.iter().map(|t| &t.name))
            ))
        })?;
        let callees: Vec<ComponentId> =
            tasks[task].dependencies.iter().map(|d| d.component).collect();
        let mut hosts = self.hosts.lock().await;
        self.release().await?;
        if self.runner == Runner::Local && hosts.is_empty() {
            hosts.push(self.launch(0, &BTreeMap::new()).await?);
        }
        for &callee in &callees {
            self.ensure(&mut hosts, callee).await?;
        }
        if let Some(TestNode { process: Process::Here(bound), .. }) =
            hosts.first().filter(|_| self.runner == Runner::Local)
        {
            let node = Arc::clone(&bound.node);
            drop(hosts);
            return node.run_task(task, args).await;
        }
        let plan = Plan { tasks: vec![task], ..self.built.plan_apart(None, &addresses(&hosts)) };
        drop(hosts);
        let node = self.caller(plan, callees);
        let result = node.run_task(task, args).await;
        result.and(node.stop().await)
    }

    pub(super) async fn fire(&self, name: &str) -> Result<()> {
        let has_it = |label: &str, binding: &Binding| matches!(binding, Binding::Schedule(spec) if spec.name == name || format!("{label}.{}", spec.name) == name);
        let mut parts = self.built.assembly.parts.iter();
        let owner =
            parts.position(|part| part.bindings.iter().any(|binding| has_it(&part.label, binding)));
        let unknown = || Error::msg(format_args!("the app has no schedule `{name}`"));
        let mut hosts = self.hosts.lock().await;
        let host = self.ensure(&mut hosts, owner.ok_or_else(unknown)?).await?;
        let (address, here) = match &hosts[host].process {
            Process::Here(bound) => (None, bound.node.schedule(name)),
            _ => (hosts[host].addresses.peers, None),
        };
        drop(hosts);
        if let Some(schedule) = here {
            schedule.fire().await;
            return Ok(());
        }
        let channel =
            Channel::connect(address.ok_or_else(unknown)?, &self.built.plan.node, None).await?;
        Ok(channel.ask(&Fire { schedule: name.to_owned() }).await?)
    }

    pub(super) async fn stop(&self) -> Result<()> {
        let mut hosts = self.hosts.lock().await;
        let mut result = Ok(());
        while let Some(host) = hosts.pop() {
            let stopped = match host.process {
                Process::Here(bound) => bound
                    .stop_within(self.built.plan.limits.drain_timeout)
                    .await
                    .and_then(|ran| ran),
                Process::Child(child) => child.stop().await,
                Process::Caller(node) => node.stop().await,
            };
            result = result.and(stopped);
        }
        result
    }

    /// Starts the component and what it needs, unless that is done. Returns the index of its host.
    async fn ensure(&self, hosts: &mut Vec<TestNode>, id: ComponentId) -> Result<usize> {
        let find =
            |hosts: &[TestNode], id| hosts.iter().position(|host| host.components.contains(&id));
        self.release().await?;
        let mut starting = Vec::new();
        for needed in self.built.closure(id) {
            if find(hosts, needed).is_none() {
                hosts.push(self.launch(needed, &addresses(hosts)).await?);
            }
            let host = find(hosts, needed).map(|host| &hosts[host].process);
            if let Some(Process::Here(bound)) =
                host.filter(|_| !self.built.assembly.parts[needed].recipe.lazy)
            {
                starting.push(bound.node.ensure_started(needed));
            }
        }
        futures_util::future::try_join_all(starting).await?;
        find(hosts, id).ok_or_else(|| Error::msg("the component is on no node"))
    }

    async fn launch(
        &self,
        id: ComponentId,
        peers: &BTreeMap<ComponentId, SocketAddr>,
    ) -> Result<TestNode> {
        if self.runner == Runner::Multi && !self.built.assembly.parts[id].is_fake {
            let (child, addresses) = self.launcher.spawn(&self.built, id, peers).await?;
            return Ok(TestNode {
                components: vec![id],
                addresses,
                process: Process::Child(Box::new(child)),
            });
        }
        let is_whole = self.runner == Runner::Local;
        let plan = if is_whole {
            let tasks = (0..self.built.assembly.manifest.tasks.len()).collect();
            Plan { tasks, ..self.built.plan.clone() }
        } else {
            self.built.plan_apart(Some(id), peers)
        };
        let components = plan.components.clone();
        let options = Options::plain(
            &self.built.assembly,
            &self.built.settings,
            plan,
            self.state_dir.path(),
            &self.logs,
        );
        let bound = BoundNode::bind(options).await?;
        if is_whole {
            bound.node.run_release_tasks().await?;
            bound.node.progress.set_started();
        } else {
            bound.node.start().await?;
        }
        Ok(TestNode { components, addresses: bound.addresses(), process: Process::Here(bound) })
    }

    fn caller(&self, plan: Plan, callees: impl IntoIterator<Item = ComponentId>) -> Arc<Node> {
        let Built { assembly, settings, .. } = &self.built;
        let network = Arc::new(Peers::connect(&plan, assembly, None, callees, None));
        Node::new(Setup::plain(assembly, settings, plan, network, self.state_dir.path()))
    }
}

/// Where each component takes calls.
fn addresses(hosts: &[TestNode]) -> BTreeMap<ComponentId, SocketAddr> {
    hosts
        .iter()
        .filter_map(|host| Some((*host.components.first()?, host.addresses.peers?)))
        .collect()
}
