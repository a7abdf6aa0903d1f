//! The steps of an order, and what their failures mean for the operator.

use std::path::Path;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error, Identifier,
    NewAccount, NewOrder, Order, OrderStatus, Problem, RetryPolicy,
};
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair};
use weavelet_wire::transport::acme::{Challenge, Pair, Record};
use weavelet_wire::transport::lifetime::Lifetime;
use weavelet_wire::transport::pem;
use weaver_topology::Acme;

use super::client::Client;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.3).timeout(Duration::from_secs(120));
const UNKNOWN_ACCOUNT: &str = "accountDoesNotExist";

pub(super) struct Authority<'a> {
    acme: &'a Acme,
    client: Client,
}

/// How the authority checks that a name leads here.
#[derive(Clone, Copy)]
pub(super) enum Proof {
    Tls,
    Http,
}

impl Proof {
    fn challenge(self) -> ChallengeType {
        match self {
            Self::Tls => ChallengeType::TlsAlpn01,
            Self::Http => ChallengeType::Http01,
        }
    }

    fn port(self) -> u16 {
        match self {
            Self::Tls => 443,
            Self::Http => 80,
        }
    }
}

pub(super) struct Failure {
    pub(super) cause: String,
    /// Until when the authority has asked to be left alone.
    pub(super) retry_at: Option<u64>,
    /// Whether the next attempt needs a new account.
    pub(super) has_lost_account: bool,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, retry_at: None, has_lost_account: false }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        format!("cannot write to the state directory: {error}").into()
    }
}

impl From<rcgen::Error> for Failure {
    fn from(error: rcgen::Error) -> Self {
        format!("cannot make a key: {error}").into()
    }
}

impl<'a> Authority<'a> {
    pub(super) fn new(acme: &'a Acme) -> Result<Self, Failure> {
        Ok(Self { acme, client: Client::new(acme)? })
    }

    /// The record's account or a new one, with its credentials.
    pub(super) async fn account(&self, record: &Record) -> Result<(Account, String), Failure> {
        if let Some(stored) = &record.account {
            return Ok((self.stored_account(stored).await?, stored.clone()));
        }
        let contact = self.acme.email.as_ref().map(|email| format!("mailto:{email}"));
        let new = NewAccount {
            contact: &Vec::from_iter(contact.as_deref()),
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let builder = Account::builder_with_http(Box::new(self.client.clone()));
        let created = builder.create(&new, self.acme.directory.clone(), None).await;
        let (account, credentials) = created.map_err(|error| self.explain(&error))?;
        Ok((account, serde_json::to_string(&credentials).map_err(|error| error.to_string())?))
    }

    async fn stored_account(&self, stored: &str) -> Result<Account, Failure> {
        let credentials = serde_json::from_str(stored).map_err(|_| Failure {
            has_lost_account: true,
            ..Failure::from("the account is damaged".to_owned())
        })?;
        let builder = Account::builder_with_http(Box::new(self.client.clone()));
        builder.from_credentials(credentials).await.map_err(|error| self.explain(&error))
    }

    /// When it wants the record's certificate to be renewed, and after how long it wants to be asked again.
    pub(super) async fn advice(&self, record: &Record) -> Result<(u64, Duration), Failure> {
        let known = record.account.as_ref().zip(identifier(record));
        let (stored, id) = known.ok_or("there is no certificate to ask about".to_owned())?;
        let asked = self.stored_account(stored).await?.renewal_info(&id).await;
        let (info, pause) = asked.map_err(|error| self.explain(&error))?;
        let window = [info.suggested_window.start, info.suggested_window.end];
        let [start, end] = window.map(|time| time.unix_timestamp().try_into().unwrap_or(0_u64));
        // It asks for a random time in the window. All replicas find the same one.
        let random = xxhash_rust::xxh3::xxh3_64(id.serial.as_bytes());
        Ok((start + random % end.saturating_sub(start).max(1), pause))
    }

    /// The record's pending order with its key, if the authority has gone on to issue it.
    pub(super) async fn resume(
        &self,
        account: &Account,
        record: &Record,
    ) -> Result<Option<(Order, String)>, Failure> {
        let Some(pending) = &record.pending else { return Ok(None) };
        match account.order(pending.url.clone()).await {
            Ok(mut order) => {
                let status = order.state().status;
                let is_issued = matches!(status, OrderStatus::Processing | OrderStatus::Valid);
                Ok(is_issued.then(|| (order, pending.key.clone())))
            }
            Err(Error::Api(_)) if self.client.retry_at().is_none() => Ok(None),
            Err(error) => Err(self.explain(&error)),
        }
    }

    /// A new order, and the answers to its challenges.
    pub(super) async fn open(
        &self,
        account: &Account,
        record: &Record,
        proof: Proof,
    ) -> Result<(Order, Vec<Challenge>), Failure> {
        let names = Vec::from_iter(record.names.iter().cloned().map(Identifier::Dns));
        let mut replacing = None;
        // A renewal that names what it replaces is free of rate limits. Not every authority takes one.
        if let Some(id) = identifier(record) {
            let ordered = account.new_order(&NewOrder::new(&names).replaces(id)).await;
            replacing =
                Some(ordered).filter(|ordered| ordered.is_ok() || self.client.retry_at().is_some());
        }
        let ordered = match replacing {
            Some(ordered) => ordered,
            None => account.new_order(&NewOrder::new(&names)).await,
        };
        let mut order = ordered.map_err(|error| self.explain(&error))?;
        let mut answers = Vec::new();
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization.map_err(|error| self.explain(&error))?;
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let name = authorization.identifier().to_string();
            let unoffered =
                || format!("the authority will not check {name} on port {}", proof.port());
            let challenge = authorization.challenge(proof.challenge()).ok_or_else(unoffered)?;
            let answer = challenge.key_authorization();
            answers.push(Challenge {
                token: challenge.token.clone(),
                authorization: answer.as_str().to_owned(),
                certificate: answer_in_tls(&name, answer.digest().as_ref())?,
                name,
            });
        }
        Ok((order, answers))
    }

    /// Has the authority make its challenges, and waits for the outcome.
    pub(super) async fn prove(&self, order: &mut Order, proof: Proof) -> Result<(), Failure> {
        let mut authorizations = order.authorizations();
        while let Some(authorization) = authorizations.next().await {
            let mut authorization = authorization.map_err(|error| self.explain(&error))?;
            let is_pending = authorization.status == AuthorizationStatus::Pending;
            if let Some(mut challenge) =
                authorization.challenge(proof.challenge()).filter(|_| is_pending)
            {
                challenge.set_ready().await.map_err(|error| self.explain(&error))?;
            }
        }
        let failure = match order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => return Ok(()),
            Ok(_) => Failure::from("the authority has given the order up".to_owned()),
            Err(error) => self.explain(&error),
        };
        // Only the challenge that has failed says why.
        let mut authorizations = order.authorizations();
        while let Some(Ok(mut authorization)) = authorizations.next().await {
            let Ok(state) = authorization.refresh().await else { break };
            if let Some(problem) =
                state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
            {
                return Err(
                    explain_challenge(&state.identifier().to_string(), problem, proof).into()
                );
            }
        }
        Err(failure)
    }

    pub(super) async fn finalize(&self, order: &mut Order, request: &[u8]) -> Result<(), Failure> {
        order.finalize_csr(request).await.map_err(|error| self.explain(&error))
    }

    pub(super) async fn fetch(
        &self,
        order: &mut Order,
        key: String,
    ) -> Result<(Pair, Lifetime), Failure> {
        let chain = order.poll_certificate(&POLLING).await.map_err(|error| self.explain(&error))?;
        let pair = Pair { chain, key };
        let lifetime =
            pair.lifetime().ok_or("the authority's certificate cannot be used".to_owned())?;
        Ok((pair, lifetime))
    }

    fn explain(&self, error: &Error) -> Failure {
        let directory = &self.acme.directory;
        let (cause, kind) = match error {
            Error::Api(problem) => {
                (format!("the authority refuses: {}", detail(problem)), kind(problem))
            }
            error => (format!("the authority at {directory} cannot be asked: {error}"), ""),
        };
        Failure {
            cause,
            retry_at: self.client.retry_at(),
            has_lost_account: kind == UNKNOWN_ACCOUNT,
        }
    }
}

fn kind(problem: &Problem) -> &str {
    problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()).unwrap_or_default()
}

fn detail(problem: &Problem) -> String {
    problem.detail.as_deref().unwrap_or(kind(problem)).chars().take(500).collect()
}

fn explain_challenge(name: &str, problem: &Problem, proof: Proof) -> String {
    let port = proof.port();
    let cause = match kind(problem) {
        "connection" => format!("port {port} is closed, or {name} does not lead here"),
        "caa" | "rateLimited" | "serverInternal" => format!("{name} cannot be proved"),
        // Authorities differ in the kind that they give for a port that is closed.
        _ => format!("{name} does not lead here, or port {port} is closed or is another server's"),
    };
    format!("{cause}; the authority says: {}", detail(problem))
}

fn identifier(record: &Record) -> Option<CertificateIdentifier<'static>> {
    let chain =
        pem::certificates(record.certificate.as_ref()?.chain.as_bytes(), Path::new("")).ok()?;
    Some(CertificateIdentifier::try_from(chain.first()?).ok()?.into_owned())
}

/// Not rcgen's default curve, P-384, with which a handshake costs several times as much.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}

fn answer_in_tls(name: &str, digest: &[u8]) -> Result<Pair, rcgen::Error> {
    let key = new_key()?;
    let mut params = CertificateParams::new([name.to_owned()])?;
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    Ok(Pair { chain: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
}

/// A request for a certificate in DER, and its new key in PEM.
pub(super) fn request(names: &[String]) -> Result<(Vec<u8>, String), rcgen::Error> {
    let key = new_key()?;
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    Ok((params.serialize_request(&key)?.der().to_vec(), key.serialize_pem()))
}
