//! Where to listen, where to dial, and where to log in.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use crate::report::Invalid;

const EXAMPLE: &str =
    "write HOST:PORT, such as \"localhost:9000\", \"10.0.0.2:9000\" or \"[::1]:9000\"";

/// An IP address, or a name in lower case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Host {
    /// An IP literal.
    Ip(IpAddr),
    /// A name to resolve.
    Name(String),
}

impl Host {
    /// The host named `localhost`.
    pub fn localhost() -> Self {
        Self::Name("localhost".to_owned())
    }

    /// Whether this means "this machine" wherever it is used.
    pub fn is_loopback(&self) -> bool {
        match self {
            Self::Ip(ip) => ip.to_canonical().is_loopback(),
            Self::Name(name) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        }
    }

    fn with_port(&self, port: u16) -> String {
        match self {
            Self::Ip(ip) => SocketAddr::new(*ip, port).to_string(),
            Self::Name(name) => format!("{name}:{port}"),
        }
    }
}

impl FromStr for Host {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        if let Ok(ip) = bracketed.unwrap_or(text).parse() {
            return Ok(Self::Ip(ip));
        }
        let labels: Vec<&str> = text.strip_suffix('.').unwrap_or(text).split('.').collect();
        let is_label = |label: &&str| {
            let legal = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
            (1..=63).contains(&label.len()) && label.chars().all(legal) && !label.starts_with('-')
        };
        let numeric = labels.last().is_some_and(|last| last.bytes().all(|b| b.is_ascii_digit()));
        if text.len() > 253 || numeric || !labels.iter().all(is_label) {
            let cause = format!("`{text}` is neither a host name nor an IP address");
            return Err(Invalid::new(cause, EXAMPLE));
        }
        Ok(Self::Name(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// An address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// `None` is every interface, IPv4 and IPv6.
    pub host: Option<Host>,
    /// 0 lets the system choose.
    pub port: u16,
}

impl BindAddress {
    /// Any free port on loopback.
    pub fn any_local() -> Self {
        Self { host: Some(Host::localhost()), port: 0 }
    }

    /// The host, unless this stands for every interface.
    pub fn specific_host(&self) -> Option<&Host> {
        self.host.as_ref().filter(|host| !matches!(host, Host::Ip(ip) if ip.is_unspecified()))
    }

    /// Whether only this machine can connect.
    pub fn is_loopback(&self) -> bool {
        self.host.as_ref().is_some_and(Host::is_loopback)
    }
}

impl FromStr for BindAddress {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some((scheme, _)) = text.split_once("://") {
            let cause = format!("`{text}` is a URL, not an address");
            return Err(Invalid::new(cause, format!("leave out `{scheme}://` and any path")));
        }
        if text.parse::<u16>().is_ok() {
            let remedy = format!(
                "write \"localhost:{text}\" for this machine alone, or \":{text}\" for all interfaces"
            );
            return Err(Invalid::new(format!("`{text}` is only a port"), remedy));
        }
        let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
            return Err(Invalid::new(format!("`{text}` has no port"), EXAMPLE));
        };
        let host = host.trim();
        let port = port.trim();
        if text.parse::<Ipv6Addr>().is_ok() || host.parse::<Ipv6Addr>().is_ok() {
            let cause = format!("in `{text}`, the port cannot be told from the IPv6 address");
            return Err(Invalid::new(cause, "put the address in brackets, as in \"[::1]:9000\""));
        }
        let port = port.parse().map_err(|_| {
            Invalid::new(format!("`{port}` is not a port"), "give a number from 1 to 65535")
        })?;
        Ok(Self { host: if host.is_empty() { None } else { Some(host.parse()?) }, port })
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => f.pad(&host.with_port(self.port)),
            None => f.pad(&format!(":{}", self.port)),
        }
    }
}

/// An address at which peers find one or more replicas of a node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DialAddress {
    /// A host and a port. A name stands for all its addresses.
    Host(Host, u16),
    /// The name of SRV records.
    Srv(String),
}

impl DialAddress {
    /// The host, unless only DNS knows it.
    pub fn host(&self) -> Option<&Host> {
        match self {
            Self::Host(host, _) => Some(host),
            Self::Srv(_) => None,
        }
    }
}

impl From<std::net::SocketAddr> for DialAddress {
    fn from(address: std::net::SocketAddr) -> Self {
        Self::Host(Host::Ip(address.ip()), address.port())
    }
}

impl FromStr for DialAddress {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some(name) = text.strip_prefix("srv://") {
            return match name.parse() {
                Ok(Host::Name(name)) => Ok(Self::Srv(name)),
                _ => Err(Invalid::new(
                    format!("`{name}` is not the name of an SRV record"),
                    "write it without a port, like \"srv://_back._tcp.internal\"",
                )),
            };
        }
        let address: BindAddress = text.parse()?;
        match address.specific_host() {
            Some(host) if address.port != 0 => Ok(Self::Host(host.clone(), address.port)),
            _ => Err(Invalid::new(
                format!("`{text}` cannot be dialled"),
                "name the host and the port that peers should connect to",
            )),
        }
    }
}

impl fmt::Display for DialAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(host, port) => f.pad(&host.with_port(*port)),
            Self::Srv(name) => f.pad(&format!("srv://{name}")),
        }
    }
}

/// A machine to log in to, as `[user@]host`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SshHost {
    /// The login, if not ssh's default.
    pub user: Option<String>,
    /// The machine.
    pub host: Host,
    /// `host` as it was written. A `Host` line of an ssh config matches only in the same case.
    spelling: String,
}

impl SshHost {
    /// The default login at `host`, spelled as in the first of the `addresses` that names it.
    pub(crate) fn at(host: &Host, addresses: &[String]) -> Self {
        let plain = host.to_string();
        let mut names =
            addresses.iter().filter_map(|address| Some(address.rsplit_once(':')?.0.trim()));
        let spelling = names.find(|name| name.eq_ignore_ascii_case(&plain)).unwrap_or(&plain);
        Self { user: None, host: host.clone(), spelling: spelling.to_owned() }
    }

    /// The machine's name, as it was written.
    pub fn name(&self) -> &str {
        &self.spelling
    }
}

impl FromStr for SshHost {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (user, host) = text.split_once('@').map_or((None, text), |(u, host)| (Some(u), host));
        // A leading dash would read as an option of ssh.
        let is_login = |user: &str| {
            let legal = user.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
            legal && !user.is_empty() && !user.starts_with('-')
        };
        let spelling = host.trim_matches(['[', ']']).to_owned();
        match host.parse() {
            Ok(host) if user.is_none_or(is_login) => {
                Ok(Self { user: user.map(Into::into), host, spelling })
            }
            _ => Err(Invalid::new(
                format!("`{text}` is not a host to log in to"),
                "write HOST or USER@HOST; a port belongs in your ssh config",
            )),
        }
    }
}

impl fmt::Display for SshHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.user {
            Some(user) => write!(f, "{user}@{}", self.spelling),
            None => self.spelling.fmt(f),
        }
    }
}
