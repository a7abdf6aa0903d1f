//! `[limits]` and `[dns]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::address::Host;
use crate::quantity::{ByteSize, parse_duration};
use crate::reader::Table;
use crate::report::{Invalid, Report};

/// Bounds on time and memory.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The deadline of a call that has no other.
    pub call_timeout: Duration,
    /// How long a node may take to stop.
    pub drain_timeout: Duration,
    /// The largest encoded request or reply.
    pub max_message: ByteSize,
    /// How many remote calls a node serves at once, and how many it makes to one component.
    pub max_calls: usize,
    /// The silence after which a peer counts as lost.
    pub peer_timeout: Duration,
    /// How long a component may be away before calls stop waiting for it.
    pub fail_fast_after: Option<Duration>,
    /// How long a node may take to start.
    pub start_timeout: Option<Duration>,
    /// How long a listener's client may take to send the head of a request.
    pub header_timeout: Duration,
    /// How long it may be silent between requests, or within the body of one.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            call_timeout: Duration::from_secs(30),
            drain_timeout: Duration::from_secs(10),
            max_message: ByteSize(64 << 20),
            max_calls: 10_000,
            peer_timeout: Duration::from_millis(2500),
            fail_fast_after: None,
            start_timeout: None,
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(75),
        }
    }
}

impl Limits {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let mut limits = Self::default();
        let timeout = |text: &str| match parse_duration(text)? {
            Duration::ZERO => Err(Invalid::new("a timeout cannot be zero", "give a longer time")),
            duration => Ok(duration),
        };
        let size = |text: &str| match text.parse()? {
            size @ ByteSize(1024..=0x4000_0000) => Ok(size),
            size => {
                Err(Invalid::new(format!("`max_message` cannot be {size}"), "give 1KiB to 1GiB"))
            }
        };
        let timeouts = [
            ("call_timeout", &mut limits.call_timeout),
            ("drain_timeout", &mut limits.drain_timeout),
            ("header_timeout", &mut limits.header_timeout),
            ("idle_timeout", &mut limits.idle_timeout),
        ];
        for (key, limit) in timeouts {
            if let Some(duration) = table.take(key).and_then(|e| e.parsed_with(timeout, report)) {
                *limit = *duration;
            }
        }
        let silence = |text: &str| match parse_duration(text)? {
            duration if duration < Duration::from_millis(100) => {
                Err(Invalid::new("peers that are well would count as lost", "give at least 100ms"))
            }
            duration => Ok(duration),
        };
        if let Some(duration) =
            table.take("peer_timeout").and_then(|e| e.parsed_with(silence, report))
        {
            limits.peer_timeout = *duration;
        }
        [limits.fail_fast_after, limits.start_timeout] = ["fail_fast_after", "start_timeout"]
            .map(|key| table.take(key).and_then(|e| Some(*e.parsed_with(timeout, report)?)));
        if let Some(size) = table.take("max_message").and_then(|e| e.parsed_with(size, report)) {
            limits.max_message = *size;
        }
        if let Some(calls) = table.take("max_calls").and_then(|e| e.count(10_000_000, report)) {
            limits.max_calls = *calls as usize;
        }
        table.finish(report);
        limits
    }

    /// How many bytes the requests of `max_calls` calls may add up to.
    pub fn max_call_bytes(&self) -> usize {
        self.max_message.0.saturating_mul(4).max(16 << 20)
    }
}

/// Name servers to use in place of the system's.
#[derive(Clone, Debug, Default)]
pub struct Dns {
    /// The servers.
    pub servers: Vec<SocketAddr>,
    /// Domains to try after a name.
    pub search: Vec<String>,
}

impl Dns {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let server = |text: &str| {
            let on_default_port = text.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 53));
            on_default_port.or_else(|_| text.parse()).map_err(|_| {
                let remedy = "give an IP address, with a port if it is not 53";
                Invalid::new(format!("`{text}` is not a name server's address"), remedy)
            })
        };
        let domain = |text: &str| match text.parse() {
            Ok(Host::Name(name)) => Ok(name),
            _ => {
                Err(Invalid::new(format!("`{text}` is not a domain"), "write it like \"internal\""))
            }
        };
        let servers = table.take_list("servers");
        let search = table.take_list("search");
        if servers.is_empty() {
            let help = "add `servers = [\"10.0.0.53\"]`, or remove the table";
            report.add(table.key.place.error("`[dns]` names no servers", help));
        }
        table.finish(report);
        Self {
            servers: servers.iter().filter_map(|e| Some(*e.parsed_with(server, report)?)).collect(),
            search: search
                .iter()
                .filter_map(|e| Some(e.parsed_with(domain, report)?.value))
                .collect(),
        }
    }
}
