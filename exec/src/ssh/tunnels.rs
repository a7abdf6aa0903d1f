//! Reaches ports of other machines from their own side, with one ssh for each machine.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::Child;
use tokio::sync::{Mutex, watch};
use weaver_topology::{DialAddress, SshHost, printable};

const TIMEOUT: Duration = Duration::from_secs(20);
/// How long a host that could not be logged in to is not tried again.
const PAUSE: Duration = Duration::from_secs(10);
const READY: &str = "weaver-tunnel-ready";

/// By their hosts.
pub(crate) struct Tunnels(BTreeMap<SshHost, Remote>);

struct Remote {
    /// As the host itself knows them.
    targets: Vec<DialAddress>,
    tunnel: Mutex<Option<Result<Tunnel, (String, Instant)>>>,
}

struct Tunnel {
    /// It ends when its stdin closes, and so however this process ends.
    ssh: Child,
    /// For each target, where it is on loopback.
    addresses: Vec<SocketAddr>,
    /// The last line that ssh has written to stderr.
    complaint: watch::Receiver<Arc<str>>,
}

impl Tunnels {
    /// None is opened until it is asked for.
    pub(crate) fn new(targets: impl Iterator<Item = (SshHost, Vec<DialAddress>)>) -> Self {
        Self(
            targets
                .map(|(host, targets)| (host, Remote { targets, tunnel: Mutex::default() }))
                .collect(),
        )
    }

    /// An address on loopback that leads to one of the host's targets.
    pub(crate) async fn to(&self, host: &SshHost, target: &DialAddress) -> Result<SocketAddr> {
        let remote = self.0.get(host).context("it is no host of the topology")?;
        let index = remote
            .targets
            .iter()
            .position(|known| known == target)
            .context("it has no such port")?;
        let mut tunnel = remote.tunnel.lock().await;
        let is_current = match &mut *tunnel {
            Some(Ok(open)) => open.ssh.try_wait()?.is_none(),
            Some(Err((_, failed))) => failed.elapsed() < PAUSE,
            None => false,
        };
        if !is_current {
            let opened = open(host, &remote.targets).await;
            *tunnel = Some(opened.map_err(|error| (format!("{error:#}"), Instant::now())));
        }
        match &*tunnel {
            Some(Ok(open)) => Ok(open.addresses[index]),
            Some(Err((cause, _))) => Err(anyhow!(cause.clone())),
            None => bail!("there is no tunnel"),
        }
    }

    /// Why the host has lately not passed a connection on, if it has not.
    pub(crate) async fn refusal(&self, host: &SshHost) -> Option<String> {
        let tunnel = self.0.get(host)?.tunnel.lock().await;
        let complaint = Arc::clone(&tunnel.as_ref()?.as_ref().ok()?.complaint.borrow());
        Some(printable(complaint.split_once("open failed: ")?.1))
    }

    /// Has them last until the program that this process execs has ended.
    pub(crate) async fn keep_across_exec(&self) -> std::io::Result<()> {
        for remote in self.0.values() {
            if let Some(Ok(Tunnel { ssh: Child { stdin: Some(pipe), .. }, .. })) =
                &*remote.tunnel.lock().await
            {
                rustix::io::fcntl_setfd(pipe, rustix::io::FdFlags::empty())?;
            }
        }
        Ok(())
    }
}

async fn open(host: &SshHost, targets: &[DialAddress]) -> Result<Tunnel> {
    let _login = super::LOGINS.acquire().await?;
    // ssh cannot choose the ports itself.
    let free = targets.iter().map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
    let free = free.collect::<Result<Vec<_>, _>>()?;
    let addresses =
        free.into_iter().map(|socket| socket.local_addr()).collect::<Result<Vec<_>, _>>()?;
    let forwards = addresses.iter().zip(targets).map(|(near, far)| format!("-L{near}:{far}"));
    // A connection that is shared with other commands would keep the ports open after this one.
    let options = ["-oControlPath=none", "-oConnectTimeout=5"].map(str::to_owned);
    let options = Vec::from_iter(options.into_iter().chain(forwards));
    let mut ssh =
        super::with_options(host, &options, &format!("echo {READY}; exec cat >/dev/null"));
    ssh.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut ssh =
        tokio::process::Command::from(ssh).kill_on_drop(true).spawn().context("cannot run ssh")?;
    let (stdout, stderr) = ssh.stdout.take().zip(ssh.stderr.take()).context("ssh has no pipes")?;
    let (complain, complaint) = watch::channel(Arc::from("the connection has ended"));
    let complaints = tokio::spawn(async move {
        let mut lines = BufReader::new(stderr).lines();
        while let Ok(Some(line)) = lines.next_line().await {
            complain.send_replace(line.into());
        }
    });
    let logged_in = async {
        let mut lines = BufReader::new(stdout.take(1 << 20)).split(b'\n');
        while let Some(line) = lines.next_segment().await? {
            if line.ends_with(READY.as_bytes()) {
                return Ok(());
            }
        }
        complaints.await?;
        bail!(printable(&complaint.borrow()))
    };
    tokio::time::timeout(TIMEOUT, logged_in)
        .await
        .with_context(|| format!("no login in {TIMEOUT:?}"))??;
    Ok(Tunnel { ssh, addresses, complaint })
}
