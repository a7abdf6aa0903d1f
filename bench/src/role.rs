//! Runs this binary as a child of the benchmark, in one of its roles.

use std::process::Command;

use anyhow::Result;
use harness::{Process, Site};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// What a child is to be. Each part of the benchmark has roles of its own.
pub(crate) trait Role: Serialize + DeserializeOwned {
    /// The variable that holds the role, as JSON.
    const VARIABLE: &str;

    fn of_this_process() -> Result<Option<Self>> {
        Ok(std::env::var(Self::VARIABLE)
            .ok()
            .map(|json| serde_json::from_str(&json))
            .transpose()?)
    }

    /// Starts it: as a node under `weaver exec`, or else by itself.
    fn spawn(&self, site: &Site, node: Option<&str>) -> Result<Process> {
        let mut command: Command = match node {
            Some(node) => site.command(&format!("exec weaver.toml topology.toml {node}")),
            None => site.program(std::env::current_exe()?),
        };
        Ok(Process::spawn(command.env(Self::VARIABLE, serde_json::to_string(self)?)))
    }
}
