//! What is stored of one certificate, and when that calls for an order. Every later version must read it,
//! so a new field needs a default. Times are in seconds since 1970.

use std::path::Path;
use std::sync::Arc;

use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use weaver_topology::Invalid;

use crate::transport::lifetime::{Lifetime, show};
use crate::transport::{crypto, pem};

const HOUR: u64 = 3600;

/// It has no `Debug`, since it holds keys.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The URL of the authority's directory.
    pub directory: String,
    /// The certificate's names, sorted.
    pub names: Vec<String>,
    /// Rises with each change.
    pub revision: u64,
    /// The account with the authority, in JSON.
    pub account: Option<String>,
    /// The last that was issued.
    pub certificate: Option<Pair>,
    /// How many attempts have begun since then.
    pub attempts: u32,
    /// When the next may begin.
    pub not_before: u64,
    /// Why the last has failed.
    pub error: Option<String>,
    /// What the authority is about to ask.
    pub challenges: Vec<Challenge>,
    /// An order that may have been issued, and has not been fetched.
    pub pending: Option<PendingOrder>,
}

/// A certificate and its key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Pair {
    /// The certificate and its issuers, in PEM.
    pub chain: String,
    /// The key, in PEM.
    pub key: String,
}

/// The answer to one challenge, in both of the ways in which it may be asked.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    /// The name that is being proved.
    pub name: String,
    /// The last part of the path that `http-01` asks for.
    pub token: String,
    /// The answer to that.
    pub authorization: String,
    /// What `tls-alpn-01` must be shown.
    pub certificate: Pair,
}

/// Lets any replica fetch a certificate whose orderer has crashed, so that it is not issued again.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PendingOrder {
    /// The order's URL.
    pub url: String,
    /// The certificate's key, in PEM.
    pub key: String,
}

impl Pair {
    pub(crate) fn load(&self) -> Result<Arc<CertifiedKey>, Invalid> {
        let chain = (self.chain.as_bytes(), Path::new("the authority's certificate"));
        let (chain, key) = pem::identity(chain, (self.key.as_bytes(), Path::new("its key")))?;
        let signer = crypto::provider().key_provider.load_private_key(key);
        let signer = signer.map_err(|error| Invalid::new(error.to_string(), "order it again"))?;
        // `CertifiedKey::from_der` would refuse the extension that answers a challenge.
        Ok(Arc::new(CertifiedKey::new(chain, signer)))
    }

    /// When the certificate is valid; `None` if the pair is of no use.
    pub fn lifetime(&self) -> Option<Lifetime> {
        Lifetime::of(self.load().ok()?.cert.first()?)
    }
}

impl Record {
    /// Counts an attempt as failed before it begins, so that one which ends in a crash backs off too.
    ///
    /// The pauses stay within Let's Encrypt's limit of five failures, and one more every twelve minutes.
    pub fn begin_attempt(&mut self, now: u64) {
        let pause = 4_u64.saturating_pow(self.attempts).saturating_mul(5);
        self.not_before = now.saturating_add(pause.min(HOUR));
        self.attempts = self.attempts.saturating_add(1);
    }

    /// Notes why the attempt has failed, and until when the authority has asked to be left alone.
    pub fn fail(&mut self, cause: String, retry_at: Option<u64>, now: u64) {
        // No limit of Let's Encrypt lasts for longer than a week.
        let retry_at = retry_at.unwrap_or(0).min(now.saturating_add(7 * 24 * HOUR));
        self.not_before = self.not_before.max(retry_at);
        self.error = Some(format!("{cause}; the next attempt is at {}", show(self.not_before)));
        self.challenges.clear();
    }

    /// Takes a new certificate.
    ///
    /// A renewal is followed by a pause. Otherwise a wrong clock, or an authority that finds each
    /// certificate due at once, would use up the five a week that Let's Encrypt issues.
    pub fn succeed(&mut self, certificate: Pair, lifetime: Lifetime, now: u64) {
        let life = lifetime.ends.saturating_sub(lifetime.begins);
        let pause = if self.certificate.is_some() { (life / 4).min(48 * HOUR) } else { 0 };
        self.not_before = now.saturating_add(pause);
        self.certificate = Some(certificate);
        self.attempts = 0;
        self.error = None;
        self.challenges.clear();
        self.pending = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_loop_stays_within_the_limit_on_failures() {
        let mut record = Record::default();
        let mut attempts = 0;
        for now in 0..24 * HOUR {
            if now >= record.not_before {
                record.begin_attempt(now);
                attempts += 1;
                assert!(attempts <= 5 + now / 720, "attempt {attempts} at {now}s");
            }
        }
        assert!(attempts >= 24, "it has given up after {attempts}");
    }

    #[test]
    fn renewals_that_are_always_due_stay_within_five_a_week() {
        let pair = Pair { chain: String::new(), key: String::new() };
        let mut record = Record::default();
        let mut issued = 0;
        while record.not_before < 7 * 24 * HOUR {
            let now = record.not_before;
            record.begin_attempt(now);
            record.succeed(pair.clone(), Lifetime { begins: 0, ends: 45 * 24 * HOUR }, now);
            issued += 1;
        }
        assert_eq!(issued, 5);
    }

    #[test]
    fn retry_after_only_lengthens_the_pause_and_to_a_week_at_most() {
        let pause = |retry_at| {
            let mut record = Record::default();
            record.begin_attempt(100);
            record.fail(String::new(), retry_at, 100);
            record.not_before - 100
        };
        assert_eq!([None, Some(101), Some(700), Some(u64::MAX)].map(pause), [5, 5, 600, 604_800]);
    }
}
