//! The cryptography behind all TLS.

use std::sync::Arc;

/// It is ring. The other choice, aws-lc, has post-quantum key exchange but is far slower
/// to build.
#[allow(deprecated, reason = "only some versions of rustls deprecate ring")]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // It is the fastest, and as strong as the key exchange.
    let fastest = rustls::CipherSuite::TLS13_AES_128_GCM_SHA256;
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != fastest);
    Arc::new(provider)
}
