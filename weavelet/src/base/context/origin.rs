//! Where code is running.

use std::collections::BTreeSet;

use parking_lot::Mutex;

/// A component on a node, or with an empty `component`, the node itself.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin {
    pub(crate) app: String,
    pub(crate) deployment: String,
    pub(crate) node: String,
    pub(crate) component: String,
}

impl Origin {
    /// Every call copies a reference to one, and `&'static` is the only kind that costs nothing.
    /// There are as many as there are components on nodes.
    pub(crate) fn intern(self) -> &'static Self {
        static ALL: Mutex<BTreeSet<&'static Origin>> = Mutex::new(BTreeSet::new());
        let mut all = ALL.lock();
        all.get(&self).copied().unwrap_or_else(|| {
            let new = &*Box::leak(Box::new(self));
            all.insert(new);
            new
        })
    }

    pub(crate) fn of_component(&self, component: &str) -> &'static Self {
        let app = self.app.clone();
        let deployment = self.deployment.clone();
        let node = self.node.clone();
        Self { app, deployment, node, component: component.to_owned() }.intern()
    }
}
