//! What this binary is when it runs as a child of the benchmark.

use std::process::{Command, ExitCode};

use anyhow::Result;
use harness::{Process, Site};
use serde::{Deserialize, Serialize};

use crate::{echo, shop};

const VARIABLE: &str = "BENCH_ROLE";

#[derive(Serialize, Deserialize)]
pub(crate) enum Role {
    /// With no job, the server.
    Echo {
        peer: echo::Peer,
        port: u16,
        job: Option<echo::Job>,
    },
    Shop,
    GrpcShop {
        service: String,
        ports: shop::Ports,
    },
}

impl Role {
    pub(crate) fn of_this_process() -> Result<Option<Self>> {
        Ok(std::env::var(VARIABLE).ok().map(|json| serde_json::from_str(&json)).transpose()?)
    }

    /// Starts it: as a node under `weaver exec`, or else by itself.
    pub(crate) fn spawn(&self, site: &Site, node: Option<&str>) -> Result<Process> {
        let mut command: Command = match node {
            Some(node) => site.command(&format!("exec weaver.toml topology.toml {node}")),
            None => site.program(std::env::current_exe()?),
        };
        Ok(Process::spawn(command.env(VARIABLE, serde_json::to_string(self)?)))
    }

    pub(crate) async fn play(self) -> Result<ExitCode> {
        match self {
            Self::Echo { peer, port, job } => echo::play(peer, port, job).await,
            Self::Shop => Ok(::shop::app().run().await),
            Self::GrpcShop { service, ports } => {
                shop::serve_grpc(&service, &ports).await.map(|()| ExitCode::SUCCESS)
            }
        }
    }
}
