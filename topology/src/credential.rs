//! Private files under systemd.
//!
//! A sandboxed node cannot read files that belong to root, so its unit hands them over with
//! `LoadCredential=`. Whenever a file cannot be opened at its own path, the credential of the
//! agreed name stands in. The path comes first because a credential is a copy made at start, and
//! a renewed certificate must be seen without a restart. For the same reason, a unit beside the node
//! keeps copying the host's own certificate files into the state directory.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::unix::open_regular;

/// systemd passes a unit no more.
const MAX_BYTES: u64 = 1 << 20;

/// The credential that stands in for `env_file`.
pub const ENV_FILE: &str = "env-file";
/// The credential that stands in for `weaver.toml`.
pub const CONFIG: &str = "weaver.toml";
/// The credential that stands in for the topology.
pub const TOPOLOGY: &str = "topology.toml";
/// The credential that stands in for the authority's certificate.
pub const TLS_CA: &str = "tls-ca";
/// The credential that stands in for the node's certificate.
pub const TLS_CERT: &str = "tls-cert";
/// The credential that stands in for the node's key.
pub const TLS_KEY: &str = "tls-key";

/// The credential that stands in for a secret written as `{ file = path }`.
pub fn for_file(path: &str) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'-' => char::from(byte).to_string(),
        _ => format!("_{byte:02x}"),
    };
    format!("file-{}", path.bytes().map(escape).collect::<String>())
}

/// What a component's list of credentials calls a secret written as `{ env = name }`. No real
/// credential has such a name.
pub fn for_variable(name: &str) -> String {
    format!("env:{name}")
}

/// The same for a secret that is written out under these keys.
pub fn for_literal(path: &[String]) -> String {
    format!("literal:{path:?}")
}

/// The credential that stands in for the `cert` or the `key` of a node's listener.
pub fn for_listener(node: &crate::NodeName, listener: &str, what: &str) -> String {
    format!("listener-{node}.{listener}.{what}")
}

/// Where systemd put the credential `name`, if this process was given any.
pub fn path(name: &str) -> Option<PathBuf> {
    std::env::var_os("CREDENTIALS_DIRECTORY").map(|dir| Path::new(&dir).join(name))
}

/// Opens `file`, or else the newest copy of it that systemd has made. An error is that of `file`.
pub fn open(file: &Path, name: &str) -> io::Result<File> {
    open_regular(file).or_else(|error| {
        let copies = path(name).into_iter().chain(renewed_copy(file));
        let copies = copies.filter_map(|copy| open_regular(&copy).ok());
        copies.max_by_key(|copy| copy.metadata().and_then(|copy| copy.modified()).ok()).ok_or(error)
    })
}

fn renewed_copy(file: &Path) -> Option<PathBuf> {
    let state = std::env::split_paths(&std::env::var_os("STATE_DIRECTORY")?).next()?;
    Some(state.join(crate::HTTPS_DIR).join(for_file(file.to_str()?)))
}

/// All of a secret or an `env_file`.
pub(crate) fn text(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if source.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than the limit of 1 MiB"));
    }
    crate::decode(&bytes)
}
