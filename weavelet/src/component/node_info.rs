//! Facts about the node.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::context::Origin;
use crate::{Error, Result};

/// Where a component is running. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct NodeInfo {
    pub(crate) origin: &'static Origin,
    pub(crate) state_dir: Arc<PathBuf>,
}

impl NodeInfo {
    /// The app's name.
    pub fn app(&self) -> &str {
        &self.origin.app
    }

    /// The deployment's id.
    pub fn deployment_id(&self) -> &str {
        &self.origin.deployment
    }

    /// The node's name.
    pub fn node(&self) -> &str {
        &self.origin.node
    }

    /// A directory for the app's files on this host, made if need be. It outlives releases, and all
    /// nodes of the app on the host share it.
    ///
    /// It is `$WEAVER_STATE_DIR`, or else systemd's `$STATE_DIRECTORY`, or else `weaver/APP` in
    /// `$XDG_STATE_HOME` or `~/.local/state`. With an `environment`, that last is `weaver/APP-ENVIRONMENT`.
    /// Each test has a new one.
    pub fn state_dir(&self) -> Result<&Path> {
        use std::os::unix::fs::DirBuilderExt;
        let dir = self.state_dir.as_path();
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|error| {
            let dir = dir.display();
            Error::msg(format_args!(
                "cannot make the state directory {dir}: {error}; set WEAVER_STATE_DIR"
            ))
        })?;
        Ok(dir)
    }
}
