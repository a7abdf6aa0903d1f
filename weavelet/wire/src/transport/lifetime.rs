//! When a certificate is valid, and when it is time to warn of its end.

use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::UnixTime;
use serde::{Deserialize, Serialize};
use weaver_topology::count;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// The time, in seconds since 1970.
pub fn now() -> u64 {
    UnixTime::now().as_secs()
}

/// Such a time, as people read it.
pub fn show(secs: u64) -> impl std::fmt::Display {
    // A time beyond the year 9999 could not be shown.
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(secs.min(1 << 37)))
}

/// Both times are in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifetime {
    /// When the certificate becomes valid.
    #[serde(default, rename = "certificate_begins")]
    pub begins: u64,
    /// When it expires.
    #[serde(rename = "certificate_expires")]
    pub ends: u64,
}

impl Lifetime {
    /// Reads the dates of a certificate in DER, if the bytes are one.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let times = [parsed.validity().not_before, parsed.validity().not_after];
        let [begins, ends] = times.map(|time| time.timestamp().try_into().unwrap_or(0));
        Some(Self { begins, ends })
    }

    /// Why the certificate is not valid now, if it is not.
    pub(crate) fn flaw(self) -> Option<&'static str> {
        match now() {
            now if now > self.ends => Some("the certificate has expired"),
            now if now < self.begins => Some("the certificate is not valid yet"),
            _ => None,
        }
    }

    /// When a third of it is left, and so it is time to renew.
    pub fn due(self) -> u64 {
        self.ends - self.ends.saturating_sub(self.begins) / 3
    }

    /// A warning about the certificate of a node or of the operator, as the end of a sentence about it.
    pub fn warning(self) -> Option<String> {
        let when = self.nearing_end()?;
        Some(format!("{when}; renew it with `weaver certs`, or by deploying"))
    }

    /// A warning about the certificate of `listener`.
    pub fn listener_warning(self, listener: &str) -> Option<String> {
        let when = self.nearing_end()?;
        Some(format!("the certificate of listener `{listener}` {when}; renew it"))
    }

    /// Says that it has expired, or how soon it will, if it is time to say so.
    pub fn nearing_end(self) -> Option<String> {
        self.nearing_end_at(now())
    }

    /// Tools renew when a third of the life is left, so at a quarter they are late.
    fn nearing_end_at(self, now: u64) -> Option<String> {
        let Some(left) = self.ends.checked_sub(now) else { return Some("has expired".to_owned()) };
        let (unit, name) = if left < 2 * DAY { (HOUR, "hour") } else { (DAY, "day") };
        (left < (self.ends.saturating_sub(self.begins) / 4).min(30 * DAY))
            .then(|| format!("expires in {}", count((left / unit) as usize, name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_begins_in_the_last_quarter_and_at_most_30_days_ahead() {
        let at = |life, age| Lifetime { begins: 0, ends: life * DAY }.nearing_end_at(age * DAY);
        assert_eq!([at(6, 0), at(6, 4), at(90, 60), at(730, 700)], [None, None, None, None]);
        assert_eq!(
            [at(6, 5), at(90, 70), at(730, 701), at(6, 7)].map(Option::unwrap),
            ["expires in 24 hours", "expires in 20 days", "expires in 29 days", "has expired"]
        );
    }
}
