//! `/etc/hosts` and `/etc/resolv.conf`, read as glibc reads them: a line that makes no sense is passed
//! over.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use weaver_topology::{Dns, decode_lossy};

use super::client::Patience;

/// Whom to ask, and for which names.
pub(super) struct Settings {
    pub(super) dns: Dns,
    /// A name with fewer dots is first tried in the search domains.
    pub(super) ndots: usize,
    pub(super) patience: Patience,
}

impl Settings {
    pub(super) fn new(dns: Dns) -> Self {
        Self { dns, ndots: 1, patience: Patience { timeout: Duration::from_secs(2), attempts: 2 } }
    }

    pub(super) fn of_host() -> Self {
        let variable = |name| std::env::var(name).ok();
        let mut file = read("/etc/resolv.conf");
        file.extend(variable("LOCALDOMAIN").map(|domains| format!("\nsearch {domains}")));
        file.extend(variable("RES_OPTIONS").map(|options| format!("\noptions {options}")));
        Self::parse(&file, &rustix::system::uname().nodename().to_string_lossy())
    }

    fn parse(file: &str, host_name: &str) -> Self {
        let Self { mut dns, mut ndots, mut patience } = Self::new(Dns::default());
        dns.search.extend(host_name.split_once('.').map(|(_, domain)| domain.to_owned()));
        for line in file.lines() {
            let mut words = line.split(['#', ';']).next().unwrap_or("").split_whitespace();
            match words.next() {
                Some("nameserver") => dns.servers.extend(words.next().and_then(server)),
                Some("search" | "domain") => dns.search = words.map(str::to_owned).collect(),
                Some("options") => {
                    for (name, value) in words.filter_map(|word| word.split_once(':')) {
                        // The bounds are those of glibc.
                        match (name, value.parse::<u64>()) {
                            ("ndots", Ok(count)) => ndots = count.min(15) as usize,
                            ("timeout", Ok(secs)) => {
                                patience.timeout = Duration::from_secs(secs.clamp(1, 30))
                            }
                            ("attempts", Ok(count)) => patience.attempts = count.clamp(1, 5) as u8,
                            _ => {}
                        }
                    }
                }
                _ => {}
            }
        }
        if dns.servers.is_empty() {
            dns.servers.push((Ipv4Addr::LOCALHOST, 53).into());
        }
        Self { dns, ndots, patience }
    }

    /// The full names that `name` may stand for, in the order in which they are tried.
    pub(super) fn candidates(&self, name: &str) -> Vec<String> {
        if name.ends_with('.') {
            return vec![name.to_owned()];
        }
        let domains = self.dns.search.iter().map(|domain| domain.trim_matches('.'));
        let mut all: Vec<String> = domains
            .filter(|domain| !domain.is_empty())
            .map(|domain| format!("{name}.{domain}."))
            .collect();
        let place = if name.matches('.').count() >= self.ndots { 0 } else { all.len() };
        all.insert(place, format!("{name}."));
        all
    }
}

/// A link-local address has its interface after a `%`, by name or by number.
fn server(word: &str) -> Option<SocketAddr> {
    let Some((ip, interface)) = word.split_once('%') else {
        return Some(SocketAddr::new(word.parse().ok()?, 53));
    };
    let index = interface.parse().ok();
    #[cfg(target_os = "linux")]
    let index = index.or_else(|| {
        let socket = std::net::UdpSocket::bind("[::]:0").ok()?;
        rustix::net::netdevice::name_to_index(socket, interface).ok()
    });
    Some(SocketAddrV6::new(ip.parse().ok()?, 53, 0, index?).into())
}

/// The addresses that `/etc/hosts` has for `name`.
pub(super) fn listed(name: &str) -> Vec<IpAddr> {
    listed_in(&read("/etc/hosts"), name)
}

fn listed_in(file: &str, name: &str) -> Vec<IpAddr> {
    let is_it =
        |alias: &str| alias.trim_end_matches('.').eq_ignore_ascii_case(name.trim_end_matches('.'));
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        words.next()?.parse().ok().filter(|_| words.any(is_it))
    };
    file.lines().filter_map(address).collect()
}

fn read(path: &str) -> String {
    decode_lossy(&crate::os::descriptors::with_reserve(|| std::fs::read(path)).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_resolv_conf_keeps_its_good_lines() {
        let file = b"\xff junk\nnameserver nope\nnameserver ::1 # x\nsearch a b.\noptions trust-ad ndots:2\n";
        let settings = Settings::parse(&decode_lossy(file), "web.example.com");
        assert_eq!(settings.dns.servers, ["[::1]:53".parse().unwrap()]);
        assert_eq!(settings.candidates("x.y"), ["x.y.a.", "x.y.b.", "x.y."]);
        assert_eq!(settings.candidates("x.y.z"), ["x.y.z.", "x.y.z.a.", "x.y.z.b."]);
        assert_eq!(settings.candidates("x."), ["x."]);
    }

    #[test]
    fn time_limits_and_the_interface_of_a_server_are_read() {
        let file = "nameserver fe80::1%lo\nnameserver fe80::2%7\noptions timeout:9 attempts:99";
        let settings = Settings::parse(file, "web");
        let servers = ["[fe80::1%1]:53", "[fe80::2%7]:53"].map(|text| text.parse().unwrap());
        assert_eq!(settings.dns.servers, servers);
        assert_eq!(settings.patience, Patience { timeout: Duration::from_secs(9), attempts: 5 });
    }

    #[test]
    fn with_no_resolv_conf_the_local_server_is_asked_in_the_hosts_own_domain() {
        let settings = Settings::parse("", "web.example.com");
        assert_eq!(settings.dns.servers, ["127.0.0.1:53".parse().unwrap()]);
        assert_eq!(settings.candidates("db"), ["db.example.com.", "db."]);
        assert_eq!(Settings::parse("", "web").candidates("db"), ["db."]);
    }

    #[test]
    fn an_odd_hosts_file_keeps_its_good_lines() {
        let file = decode_lossy(
            b"# caf\xe9\nnonsense db\n10.0.0.1\tother DB # old\r\n10.0.0.2 web # db\n::2 db.\n",
        );
        assert_eq!(
            listed_in(&file, "db"),
            ["10.0.0.1", "::2"].map(|ip| ip.parse::<IpAddr>().unwrap())
        );
    }
}
