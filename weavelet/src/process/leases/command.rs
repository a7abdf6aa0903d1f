//! A lease that a program keeps. In a pod that is `weaver`, so the library needs to know nothing of Kubernetes.

use std::process::Stdio;

use futures_util::future::BoxFuture;
use weavelet_wire::operator::rollout::lease::Stored;

use crate::node::LeaseStore;
use crate::policy::lease::Request;

/// The program gets `read`, or `replace` with a version and an entry, and prints the answer. All data is JSON.
pub(super) struct Command {
    pub(super) program: String,
    pub(super) arguments: Vec<String>,
}

impl LeaseStore for Command {
    fn ask<'a>(
        &'a mut self,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<Option<Stored>, String>> {
        Box::pin(async move {
            let mut command = tokio::process::Command::new(&self.program);
            command.args(&self.arguments).stdin(Stdio::null()).kill_on_drop(true);
            match request {
                Request::Read => command.arg("read"),
                Request::Replace { version, entry } => {
                    command.args(["replace", version, &serde_json::json!(entry).to_string()])
                }
            };
            let output = command
                .output()
                .await
                .map_err(|error| format!("cannot run {}: {error}", self.program))?;
            let complaint = |_| {
                String::from_utf8_lossy(&output.stderr)
                    .trim()
                    .trim_start_matches("error: ")
                    .to_owned()
            };
            serde_json::from_slice(&output.stdout).map_err(complaint)
        })
    }
}
