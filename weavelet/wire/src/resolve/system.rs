//! `/etc/hosts` and `/etc/resolv.conf`, read as glibc reads them: a line that makes no sense is passed
//! over.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use weaver_topology::Dns;

/// Whom to ask, and for which names.
pub(super) struct Settings {
    pub(super) dns: Dns,
    /// A name with fewer dots is first tried in the search domains.
    pub(super) ndots: usize,
}

impl Settings {
    pub(super) fn of_host() -> Self {
        let variable = |name| std::env::var(name).ok();
        let mut file = read("/etc/resolv.conf");
        file.extend(variable("LOCALDOMAIN").map(|domains| format!("\nsearch {domains}")));
        file.extend(variable("RES_OPTIONS").map(|options| format!("\noptions {options}")));
        Self::parse(&file, &rustix::system::uname().nodename().to_string_lossy())
    }

    fn parse(file: &str, host_name: &str) -> Self {
        let (mut dns, mut ndots) = (Dns::default(), 1);
        dns.search.extend(host_name.split_once('.').map(|(_, domain)| domain.to_owned()));
        for line in file.lines() {
            let mut words = line.split(['#', ';']).next().unwrap_or("").split_whitespace();
            match words.next() {
                Some("nameserver") => {
                    let ip = words.next().and_then(|word| word.parse().ok());
                    dns.servers.extend(ip.map(|ip| SocketAddr::new(ip, 53)));
                }
                Some("search" | "domain") => dns.search = words.map(str::to_owned).collect(),
                Some("options") => {
                    let mut set =
                        words.filter_map(|word| word.strip_prefix("ndots:")?.parse().ok());
                    ndots = set.next_back().unwrap_or(ndots);
                }
                _ => {}
            }
        }
        if dns.servers.is_empty() {
            dns.servers.push((Ipv4Addr::LOCALHOST, 53).into());
        }
        Self { dns, ndots }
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

/// The addresses that `/etc/hosts` has for `name`.
pub(super) fn listed(name: &str) -> Vec<IpAddr> {
    listed_in(&read("/etc/hosts"), name)
}

fn listed_in(file: &str, name: &str) -> Vec<IpAddr> {
    let is_it =
        |own: &str| own.trim_end_matches('.').eq_ignore_ascii_case(name.trim_end_matches('.'));
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        words.next()?.parse().ok().filter(|_| words.any(is_it))
    };
    file.lines().filter_map(address).collect()
}

fn read(path: &str) -> String {
    text(&crate::descriptors::insist(|| std::fs::read(path)).unwrap_or_default())
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_start_matches('\u{feff}').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_resolv_conf_keeps_its_good_lines() {
        let file = b"\xff junk\nnameserver nope\nnameserver ::1 # x\nsearch a b.\noptions trust-ad ndots:2\n";
        let settings = Settings::parse(&text(file), "web.example.com");
        assert_eq!(settings.dns.servers, ["[::1]:53".parse().unwrap()]);
        assert_eq!(settings.candidates("x.y"), ["x.y.a.", "x.y.b.", "x.y."]);
        assert_eq!(settings.candidates("x.y.z"), ["x.y.z.", "x.y.z.a.", "x.y.z.b."]);
        assert_eq!(settings.candidates("x."), ["x."]);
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
        let file = text(
            b"# caf\xe9\nnonsense db\n10.0.0.1\tother DB # old\r\n10.0.0.2 web # db\n::2 db.\n",
        );
        assert_eq!(
            listed_in(&file, "db"),
            ["10.0.0.1", "::2"].map(|ip| ip.parse::<IpAddr>().unwrap())
        );
    }
}
