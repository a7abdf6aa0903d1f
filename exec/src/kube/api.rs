//! In a pod: speaks to the API server, as the pod's service account.

use std::net::{TcpStream, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use weavelet_wire::transport::{http1, https};

use crate::kubectl::object::text;

/// Holds `token`, `ca.crt`, `namespace`, `name` and `uid`.
pub(crate) const DIR: &str = "/etc/weaver-pod";
const TIMEOUT: Duration = Duration::from_secs(10);

/// What is mounted at [`DIR`]: who the pod is, and how it proves that to the API server.
pub(crate) fn volume() -> Value {
    let fields = ["name", "namespace", "uid"].map(
        |field| json!({ "path": field, "fieldRef": { "fieldPath": format!("metadata.{field}") } }),
    );
    json!({ "projected": { "sources": [
        { "serviceAccountToken": { "path": "token" } },
        { "configMap": { "name": "kube-root-ca.crt", "items": [{ "key": "ca.crt", "path": "ca.crt" }] } },
        { "downwardAPI": { "items": fields } },
    ] } })
}

pub(crate) fn read(name: &str) -> Result<String> {
    let path = Path::new(DIR).join(name);
    std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

/// Someone else has changed the object since it was read.
#[derive(Debug)]
pub(crate) struct Conflict;

impl std::fmt::Display for Conflict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("it has been changed meanwhile")
    }
}

/// `None` if there is no such object.
pub(crate) fn request(method: &str, path: &str, body: &str) -> Result<Option<Value>> {
    let variable = |name| std::env::var(name).with_context(|| format!("{name} is not set"));
    let host = variable("KUBERNETES_SERVICE_HOST")?;
    let address = (&*host, variable("KUBERNETES_SERVICE_PORT")?.parse()?).to_socket_addrs()?.next();
    let address = address.context("the API server has no address")?;
    let socket = TcpStream::connect_timeout(&address, TIMEOUT).context("the API server is away")?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    let server = https::client(socket, &host, read("ca.crt")?.as_bytes())?;
    let bearer = format!("Bearer {}", read("token")?);
    let headers = [("authorization", bearer.as_str()), ("content-type", "application/json")];
    let request = http1::request(&format!("{method} {path} HTTP/1.0"), &headers, body);
    let response = http1::exchange(server, &request).context("the API server gave no answer")?;
    let body: Value =
        serde_json::from_str(&std::io::read_to_string(response.body)?).unwrap_or_default();
    match response.status {
        200 if body.is_object() => Ok(Some(body)),
        404 if body["reason"] == "NotFound" => Ok(None),
        409 if body["reason"] == "Conflict" => bail!(Conflict),
        status => bail!("the API server answers {status}: {}", text(&body["message"])),
    }
}
