//! Reaches pods from outside the cluster, with `kubectl port-forward`.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::client::{NO_PREFERENCES, last_lines};
use super::object::text;
use super::{Kubectl, Object, labels};

const TIMEOUT: Duration = Duration::from_secs(15);
/// Ends `kubectl` when stdin closes, and so however this process ends. It writes a line for each
/// connection, which `cat` goes on reading if this process has become another program.
const SCRIPT: &str =
    r#"{ kubectl "$@" 2>&1 | { cat; exec cat >/dev/null; }; } & exec >&-; read -r _; kill 0"#;

pub(crate) struct Tunnels {
    pub(crate) kubectl: Kubectl,
    /// By a pod's uid and port.
    open: Mutex<HashMap<(String, u64), Tunnel>>,
}

struct Tunnel {
    address: SocketAddr,
    /// Ends when `kubectl` does.
    output: AbortOnDropHandle<std::io::Result<u64>>,
    shell: Child,
}

impl Tunnels {
    pub(crate) fn new(kubectl: Kubectl) -> Self {
        Self { kubectl, open: Mutex::default() }
    }

    /// The pods that run nodes, have these labels and are not on their way out.
    pub(crate) async fn pods(&self, selector: &str) -> Result<Vec<Object>> {
        let mut pods = self.kubectl.list("pods", selector).await?;
        self.open.lock().await.retain(|(uid, _), _| pods.iter().any(|pod| pod.uid() == uid));
        pods.retain(|pod| {
            pod.port(labels::PEERS_PORT).is_some() && !pod.is_leaving() && !pod.has_ended()
        });
        Ok(pods)
    }

    /// An address on loopback that leads to the pod's port of this name.
    pub(crate) async fn to(&self, pod: &Object, port: &str) -> Result<SocketAddr> {
        if let Some(obstacle) = pod.obstacle() {
            bail!(obstacle);
        }
        let port = pod.port(port).with_context(|| format!("it has no port `{port}`"))?;
        let key = (pod.uid().to_owned(), port);
        if let Some(tunnel) =
            self.open.lock().await.get(&key).filter(|tunnel| !tunnel.output.is_finished())
        {
            return Ok(tunnel.address);
        }
        let opened = tokio::time::timeout(TIMEOUT, self.forward(pod, port)).await.ok();
        let tunnel = opened.context("`kubectl port-forward` does not answer")??;
        let address = tunnel.address;
        self.open.lock().await.insert(key, tunnel);
        Ok(address)
    }

    /// Has them last until the program that this process execs has ended.
    pub(crate) async fn keep_across_exec(&self) -> std::io::Result<()> {
        let open = self.open.lock().await;
        let mut pipes = open.values().filter_map(|tunnel| tunnel.shell.stdin.as_ref());
        Ok(pipes
            .try_for_each(|pipe| rustix::io::fcntl_setfd(pipe, rustix::io::FdFlags::empty()))?)
    }

    async fn forward(&self, pod: &Object, port: u64) -> Result<Tunnel> {
        let mut command = Command::new("sh");
        command
            .args(["-c", SCRIPT, "sh", "port-forward", "--address=127.0.0.1"])
            .envs(NO_PREFERENCES);
        command.arg(format!("--namespace={}", text(&pod.0["metadata"]["namespace"])));
        command.args([pod.reference(), format!(":{port}")]).process_group(0);
        let mut shell =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let mut stdout = BufReader::new(shell.stdout.take().context("no pipe")?);
        let mut said = String::new();
        while said.len() < 1 << 16 && stdout.read_line(&mut said).await? > 0 {
            let rest = said.split_once("Forwarding from 127.0.0.1:").map_or("", |found| found.1);
            if let Some(port) = rest.split(' ').next().and_then(|port| port.parse().ok()) {
                let draining =
                    async move { tokio::io::copy(&mut stdout, &mut tokio::io::sink()).await };
                let output = AbortOnDropHandle::new(tokio::spawn(draining));
                return Ok(Tunnel { address: (Ipv4Addr::LOCALHOST, port).into(), output, shell });
            }
        }
        bail!("`kubectl port-forward` failed: {}", last_lines(said.as_bytes()))
    }
}
