//! Finds replicas that a cached answer from DNS does not list yet.
//!
//! A load balancer has a fixed address, and learns of new replicas at once. Whichever replica answers
//! there says at which address it was reached, and is then dialled like any other. That is only a hint,
//! as DNS is: the handshake proves who is there.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::Instant;
use weavelet_wire::transport::http1;
use weavelet_wire::transport::resolve::{Resolution, Resolver};
use weaver_topology::DialAddress;

use crate::network::ADDRESS_HEADER;

/// How often the load balancer is asked, and how many times at once.
const PERIOD: Duration = Duration::from_millis(750);
const SAMPLES: usize = 2;
const TIMEOUT: Duration = Duration::from_millis(500);
/// How long an answer from DNS is kept.
const KEPT: Duration = Duration::from_secs(5);

pub(super) struct Sampler {
    replicas: Name,
    balancer: Name,
}

struct Name {
    address: DialAddress,
    known: Option<(Resolution, Instant)>,
}

impl Name {
    async fn resolve(&mut self, resolver: &Resolver) -> Result<Resolution, String> {
        match &self.known {
            Some((answer, since)) if since.elapsed() < KEPT => Ok(answer.clone()),
            _ => {
                let answer = resolver.resolve(&self.address, 0).await?;
                Ok(self.known.insert((answer, Instant::now())).0.clone())
            }
        }
    }
}

impl Sampler {
    pub(super) fn new(replicas: DialAddress, balancer: DialAddress) -> Self {
        let [replicas, balancer] =
            [replicas, balancer].map(|address| Name { address, known: None });
        Self { replicas, balancer }
    }

    /// The replicas that DNS lists, and a few that the load balancer leads to. An answer is always partial,
    /// so a replica that was found stays in use for as long as it is up.
    pub(super) async fn next(&mut self, resolver: &Resolver) -> Result<Resolution, String> {
        let sampling = async {
            let balancer = self.balancer.resolve(resolver).await.unwrap_or_default();
            let asked = balancer.addresses.keys().copied().cycle().take(SAMPLES);
            join_all(asked.map(|address| tokio::time::timeout(TIMEOUT, ask(address)))).await
        };
        let (listed, sampled) = tokio::join!(self.replicas.resolve(resolver), sampling);
        let mut addresses =
            listed.as_ref().map(|resolution| resolution.addresses.clone()).unwrap_or_default();
        if let DialAddress::Host(_, port) = self.replicas.address {
            for ip in sampled.into_iter().flatten().flatten() {
                addresses.entry((ip, port).into()).or_default();
            }
        }
        if addresses.is_empty() {
            return listed;
        }
        Ok(Resolution { addresses, ttl: Some(PERIOD), partial: true })
    }
}

async fn ask(balancer: SocketAddr) -> Option<IpAddr> {
    let mut socket = TcpStream::connect(balancer).await.ok()?;
    socket.write_all(&http1::request("HEAD /healthz HTTP/1.0", &[], "")).await.ok()?;
    let mut bytes = Vec::new();
    socket.take(4096).read_to_end(&mut bytes).await.ok()?;
    http1::Response::read(&bytes[..]).ok()?.header(ADDRESS_HEADER)?.parse().ok()
}
