//! In a pod: takes the Lease that a singleton needs in order to run.
//!
//! A pod holds it for life. It passes on only when the API server says that its holder has gone or ended,
//! so no clock and no outage can let a singleton run twice.

use std::io::{Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use weavelet_wire::https;
use weavelet_wire::telemetry::LogEntry;

use super::object::text;
use super::{Object, labels};

/// Holds `token`, `ca.crt`, `namespace`, `name` and `uid`.
pub(crate) const DIR: &str = "/etc/weaver-pod";
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) fn take(app: &str, singleton: &str) -> Result<()> {
    let own = format!("{}/{}", read("name")?, read("uid")?);
    let (namespace, name) = (read("namespace")?, labels::lease(app, singleton));
    let mut logged = String::new();
    while let Err(cause) = try_take(&namespace, &name, &own) {
        let message = format!("`{singleton}` will run once it has the Lease {name}: {cause:#}");
        if message != logged {
            let entry = LogEntry::printed(&message, "lease", [app, "", ""]);
            note!("{}", serde_json::to_string(&entry)?);
            logged = message;
        }
        std::thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}

fn read(name: &str) -> Result<String> {
    let path = Path::new(DIR).join(name);
    std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

fn try_take(namespace: &str, name: &str, own: &str) -> Result<()> {
    let path = format!("/apis/coordination.k8s.io/v1/namespaces/{namespace}/leases/{name}");
    let lease = request("GET", &path, "")?;
    let mut lease =
        lease.context("that comes with traffic.yaml, which has not been applied yet")?;
    let holder = text(&lease["spec"]["holderIdentity"]);
    if holder == own {
        return Ok(());
    }
    if let Some((pod, uid)) = holder.split_once('/') {
        ensure!(weaver_topology::object_name(pod).is_ok(), "its holder is not a pod");
        let found = request("GET", &format!("/api/v1/namespaces/{namespace}/pods/{pod}"), "")?;
        let is_there = found.map(Object).is_some_and(|pod| pod.uid() == uid && !pod.has_ended());
        ensure!(!is_there, "the pod {pod} has it");
    }
    lease["spec"] = json!({ "holderIdentity": own });
    // It carries its `resourceVersion`, so of two pods only one succeeds.
    request("PUT", &path, &lease.to_string())?.map(drop).context("it has been deleted")
}

/// `None` if there is no such object.
fn request(method: &str, path: &str, body: &str) -> Result<Option<Value>> {
    let variable = |name| std::env::var(name).with_context(|| format!("{name} is not set"));
    let host = variable("KUBERNETES_SERVICE_HOST")?;
    let address = (&*host, variable("KUBERNETES_SERVICE_PORT")?.parse()?).to_socket_addrs()?.next();
    let address = address.context("the API server has no address")?;
    let socket = TcpStream::connect_timeout(&address, TIMEOUT).context("the API server is away")?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    let mut server = https::client(socket, &host, read("ca.crt")?.as_bytes())?;
    // With HTTP/1.0 the answer is not chunked.
    let (token, length) = (read("token")?, body.len());
    let head = format!("{method} {path} HTTP/1.0\r\nauthorization: Bearer {token}\r\n");
    write!(
        server,
        "{head}content-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}"
    )?;
    let mut answer = String::new();
    server.take(4 << 20).read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("the API server gave no answer")?;
    let body: Value = serde_json::from_str(body).unwrap_or_default();
    match head.split(' ').nth(1).unwrap_or_default() {
        "200" if body.is_object() => Ok(Some(body)),
        "404" if body["reason"] == "NotFound" => Ok(None),
        status => bail!("the API server answers {status}: {}", text(&body["message"])),
    }
}
