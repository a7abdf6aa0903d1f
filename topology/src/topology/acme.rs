//! `[acme]`, and the `domains` of a listener.

use crate::address::{BindAddress, Host};
use crate::private_file::PrivateFile;
use crate::reader::{Entry, Table};
use crate::report::{Invalid, Report};
use crate::source::Located;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
/// Let's Encrypt puts no more in one certificate.
const MAX_DOMAINS: usize = 100;

/// The authority that issues the certificates for `domains`.
#[derive(Clone, Debug)]
pub struct Acme {
    /// The URL of its directory.
    pub directory: String,
    /// Where it may write to.
    pub email: Option<String>,
    /// The roots to trust for that URL, in place of the system's.
    pub ca: Option<PrivateFile>,
}

impl Default for Acme {
    fn default() -> Self {
        Self { directory: LETS_ENCRYPT.to_owned(), email: None, ca: None }
    }
}

impl Acme {
    pub(super) fn read(mut table: Table<'_>, report: &mut Report) -> Self {
        let directory = table.take("directory").and_then(|entry| entry.parsed_with(url, report));
        let email = table.take("email").and_then(|entry| entry.parsed_with(email, report));
        let ca = table.take("ca").and_then(|entry| entry.path(report));
        table.finish(report);
        Self {
            directory: directory.map_or_else(|| LETS_ENCRYPT.to_owned(), |url| url.value),
            email: email.map(|email| email.value),
            ca: ca.map(|path| PrivateFile::new(path, "acme-ca")),
        }
    }
}

fn url(text: &str) -> Result<String, Invalid> {
    let is_local = |rest: &str| {
        let address = rest.split('/').next().unwrap_or(rest).parse::<BindAddress>();
        address.is_ok_and(|address| address.is_loopback())
    };
    let is_safe = match text.split_once("://") {
        Some(("https", rest)) => !rest.is_empty(),
        Some(("http", rest)) => is_local(rest),
        _ => false,
    };
    if !is_safe || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        let remedy = format!("write it like \"{LETS_ENCRYPT}\"");
        return Err(Invalid::new(format!("`{text}` is not a URL with https"), remedy));
    }
    Ok(text.to_owned())
}

fn email(text: &str) -> Result<String, Invalid> {
    let is_legal = |c: char| c.is_ascii_graphic() && !":,;<>?".contains(c);
    match text.split_once('@') {
        Some((user, host))
            if !user.is_empty() && user.chars().all(is_legal) && name(host).is_ok() =>
        {
            Ok(text.to_owned())
        }
        _ => Err(Invalid::new(
            format!("`{text}` is not one email address"),
            "write it like \"ops@example.com\"",
        )),
    }
}

/// The names of one certificate, in lower case and as they were listed. There is at least one.
#[derive(Clone, Debug)]
pub struct Domains(Vec<String>);

impl Domains {
    pub(super) fn read(entry: Entry<'_>, report: &mut Report) -> Option<Located<Self>> {
        let place = entry.place.clone();
        let entries = entry.list();
        if !(1..=MAX_DOMAINS).contains(&entries.len()) {
            let message = format!("`domains` must have 1 to {MAX_DOMAINS} names");
            report.add(place.error(message, "write it like [\"example.com\"]"));
            return None;
        }
        let mut names = Vec::new();
        for name in entries.iter().filter_map(|entry| entry.parsed_with(name, report)) {
            if !names.contains(&name.value) {
                names.push(name.value);
            }
        }
        (!names.is_empty()).then(|| place.holding(Self(names)))
    }

    /// The names.
    pub fn names(&self) -> &[String] {
        &self.0
    }

    /// The names in an order that does not depend on how they were listed.
    pub fn sorted(&self) -> Vec<String> {
        let mut names = self.0.clone();
        names.sort();
        names
    }
}

fn name(text: &str) -> Result<String, Invalid> {
    let refuse = |what: &str, remedy: &str| Err(Invalid::new(format!("`{text}` {what}"), remedy));
    match text.parse() {
        _ if text.contains('*') => refuse(
            "is a wildcard, which an authority issues only through DNS",
            "list each name; or get the certificate with another tool, and give `cert` and `key`",
        ),
        _ if !text.is_ascii() => {
            refuse("has letters beyond ASCII", "write it as DNS has it, with `xn--`")
        }
        Ok(Host::Ip(_)) => refuse("is an IP address", "give a name that leads there"),
        Ok(Host::Name(name)) if !name.contains('_') => Ok(name.trim_end_matches('.').to_owned()),
        _ => refuse(
            "is not a domain name",
            "write each name by itself, like \"example.com\", with no scheme, port or path",
        ),
    }
}
