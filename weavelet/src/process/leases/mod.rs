//! The stores of leases that a process can use.

mod command;
#[cfg(feature = "postgres")]
mod postgres;

use std::collections::BTreeMap;

use weaver_topology::{ComponentId, LeaseKeeper, Plan, Problem, Report};

use crate::app::Assembly;
use crate::node::LeaseStore;

/// By their singletons.
pub(crate) type Stores = BTreeMap<ComponentId, Box<dyn LeaseStore>>;

/// None of them connects yet, so a node starts even while its store is away.
pub(super) fn stores(assembly: &Assembly, plan: &Plan, report: &mut Report) -> Stores {
    let leased = plan.components.iter().copied().filter(|&id| assembly.is_leased(id, plan));
    let store = |id: ComponentId| Ok((id, open(plan, &assembly.manifest.components[id].name)?));
    leased
        .map(store)
        .collect::<Result<_, Problem>>()
        .map_err(|problem| report.add(problem))
        .unwrap_or_default()
}

fn open(plan: &Plan, component: &str) -> Result<Box<dyn LeaseStore>, Problem> {
    match (&plan.leases, &plan.singleton_guard[..]) {
        #[cfg(feature = "postgres")]
        (Some(LeaseKeeper::Postgres(url)), _) => {
            Ok(Box::new(postgres::Postgres::new(url, plan, component)?))
        }
        (Some(LeaseKeeper::Platform), [program, arguments @ ..]) => {
            let arguments = [arguments, &[component.to_owned()]].concat();
            Ok(Box::new(command::Command { program: program.clone(), arguments }))
        }
        _ => Err(Problem::error(
            format!(
                "`{component}` has several replicas, and nothing here decides which of them runs"
            ),
            "outside Kubernetes, use a topology with `[leases]`",
        )),
    }
}
