//! One small page over HTTPS: from a listener, from bare axum with rustls, and from axum behind Caddy.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::Router;
use axum::serve::ListenerExt;
use harness::https::{Authority, Browser, Secure};
use harness::{Process, Site};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::server::TlsStream;
use weavelet::{App, Listener, Shutdown};
use weavelet_wire::transport::{crypto, pem};

use crate::results::Results;
use crate::role::Role;

const PAGE: &str = "<!doctype html><title>Hello</title><p>A small page.</p>";
const THREADS: usize = 4;
/// Each thread has a request under way on each of its connections.
const CONNECTIONS_PER_THREAD: usize = 16;

#[derive(Serialize, Deserialize)]
pub(crate) enum HttpsRole {
    Weaver,
    Secure { port: u16 },
    Plain { port: u16 },
}

impl Role for HttpsRole {
    const VARIABLE: &str = "BENCH_HTTPS_ROLE";
}

fn router() -> Router {
    Router::new().route("/", axum::routing::get(async || axum::response::Html(PAGE)))
}

struct Server(Listener);

#[weavelet::component(Main)]
impl Server {
    async fn start(web: Listener) -> weavelet::Result<Self> {
        Ok(Self(web))
    }

    async fn run(&self, shutdown: Shutdown) -> weavelet::Result<()> {
        Ok(axum::serve(self.0.clone(), router()).with_graceful_shutdown(shutdown).await?)
    }
}

/// Connections whose handshakes have ended, each in a task of its own.
struct Handshaken(mpsc::Receiver<(TlsStream<tokio::net::TcpStream>, SocketAddr)>, SocketAddr);

impl axum::serve::Listener for Handshaken {
    type Io = TlsStream<tokio::net::TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        self.0.recv().await.expect("the task that accepts never ends")
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        Ok(self.1)
    }
}

pub(crate) async fn play(role: HttpsRole) -> Result<ExitCode> {
    let (HttpsRole::Secure { port } | HttpsRole::Plain { port }) = role else {
        return Ok(App::new().add::<Server>().run().await);
    };
    let listener = TcpListener::bind(("127.0.0.1", port)).await?;
    let address = listener.local_addr()?;
    let mut listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    println!(" ready ");
    if let HttpsRole::Plain { .. } = role {
        axum::serve(listener, router()).await?;
        return Ok(ExitCode::SUCCESS);
    }
    let [cert, key] = ["web.pem", "web.key"].map(Path::new);
    let (chain, key) = pem::identity((&std::fs::read(cert)?, cert), (&std::fs::read(key)?, key))?;
    let config = ServerConfig::builder_with_provider(crypto::provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    let tls = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let (sender, handshaken) = mpsc::channel(64);
    tokio::spawn(async move {
        loop {
            let (stream, from) = axum::serve::Listener::accept(&mut listener).await;
            let handshake = tls.accept(stream);
            let sender = sender.clone();
            tokio::spawn(async move { sender.send((handshake.await.ok()?, from)).await.ok() });
        }
    });
    axum::serve(Handshaken(handshaken, address), router()).await?;
    Ok(ExitCode::SUCCESS)
}

fn start(site: &Site, server: &str) -> Result<Vec<Process>> {
    site.config("weaver.toml", &std::env::current_exe()?, "");
    site.write(
        "topology.toml",
        "[nodes.all]\naddress = 'localhost:<all>'\ncomponents = ['Main']
        listeners.web = { address = '127.0.0.1:<web>', cert = 'web.pem', key = 'web.key' }",
    );
    // Caddy keeps as many connections to axum as it needs, and has nothing to do but to pass requests on.
    site.write(
        "Caddyfile",
        "{\nadmin off\nauto_https off\n}\nhttps://:<web> {\nbind 127.0.0.1\ntls web.pem web.key
        reverse_proxy 127.0.0.1:<plain> {\ntransport http {\nkeepalive_idle_conns_per_host 256\n}\n}\n}\n",
    );
    let own = match server {
        "weaver" => HttpsRole::Weaver.spawn(site, Some("all"))?,
        "axum" => HttpsRole::Secure { port: site.port("web") }.spawn(site, None)?,
        _ => HttpsRole::Plain { port: site.port("plain") }.spawn(site, None)?,
    };
    own.wait_for(" ready ");
    let caddy = (server == "caddy").then(|| {
        let homes = ["XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(|name| (name, site.path("caddy")));
        Process::spawn(site.program("caddy").arg("run").envs(homes))
    });
    caddy.iter().for_each(|caddy| _ = caddy.wait_for("serving initial configuration"));
    Ok([own].into_iter().chain(caddy).collect())
}

fn connect(browser: &Browser, address: &str) -> Result<BufReader<Secure>> {
    Ok(BufReader::new(browser.secure(TcpStream::connect(address)?, &["http/1.1"])?))
}

/// Gets the page on each connection, and returns how many there are.
fn get_on_each(connections: &mut [BufReader<Secure>]) -> Result<usize> {
    for connection in &mut *connections {
        connection.get_mut().write_all(b"GET / HTTP/1.1\r\nhost: web.test\r\n\r\n")?;
    }
    for connection in &mut *connections {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            ensure!(connection.read_line(&mut head)? > 0, "the server hung up");
        }
        let mut page = [0; PAGE.len()];
        connection.read_exact(&mut page)?;
        ensure!(head.starts_with("HTTP/1.1 200") && page == PAGE.as_bytes(), "{head}");
    }
    Ok(connections.len())
}

/// Each thread takes steps, which return how many pages they have got.
fn measure<Step: FnMut() -> Result<usize> + Send>(
    window: Duration,
    servers: &[Process],
    new_step: impl Fn() -> Result<Step>,
) -> Result<[(&'static str, f64); 2]> {
    let mut steps = (0..THREADS).map(|_| new_step()).collect::<Result<Vec<_>>>()?;
    let mut run_for = |time: Duration| {
        let end = Instant::now() + time;
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(steps.iter_mut().map(|step| {
                scope.spawn(move || {
                    let more = || (Instant::now() < end).then(&mut *step);
                    std::iter::from_fn(more).sum::<Result<usize>>()
                })
            }));
            threads
                .into_iter()
                .map(|thread| thread.join().ok().context("a client has panicked")?)
                .sum::<Result<usize>>()
        })
    };
    run_for(window / 4)?;
    let cpu = || servers.iter().map(|server| harness::cpu_of(server.pid())).sum::<Duration>();
    let began = Instant::now();
    let cpu_before = cpu();
    let pages = run_for(window)? as f64;
    Ok([
        ("per_second", pages / began.elapsed().as_secs_f64()),
        ("per_cpu_second", pages / cpu().saturating_sub(cpu_before).as_secs_f64()),
    ])
}

pub(crate) fn round(window: Duration, results: &mut Results) -> Result<()> {
    let remedy = "the part `https` needs `caddy`; install it, or name other parts with --only";
    Command::new("caddy").arg("version").output().context(remedy)?;
    let authority = Authority::default();
    let browser = authority.browser();
    for server in ["weaver", "axum", "caddy"] {
        let site = Site::empty();
        authority.issue(&site, 90);
        let servers = start(&site, server)?;
        let address = site.address("web");
        let kept = || {
            let connections = (0..CONNECTIONS_PER_THREAD).map(|_| connect(&browser, &address));
            let mut connections = connections.collect::<Result<Vec<_>>>()?;
            Ok(move || get_on_each(&mut connections))
        };
        results.add(&format!("https/{server}"), measure(window, &servers, kept)?);
        let anew = || Ok(|| get_on_each(&mut [connect(&browser, &address)?]));
        results.add(&format!("connect/{server}"), measure(window, &servers, anew)?);
    }
    Ok(())
}
