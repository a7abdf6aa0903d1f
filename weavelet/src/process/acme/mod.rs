//! Gets and renews the certificates of listeners with `domains`, together with their other replicas.
//!
//! A replica that finds an order due takes its host's turn, and then asks all the others. It goes on only
//! if none of them has a better record or a turn. Since each takes its turn before it asks, two that reach each
//! other never both go on. One that is dead has no turn, so there is no leader to replace.

mod authority;
mod client;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use weavelet_wire::operator::control::ShareCertificate;
use weavelet_wire::transport::acme::{PendingOrder, Record, Store, Turn};
use weavelet_wire::transport::lifetime::{self, Lifetime};
use weavelet_wire::transport::tls::Tls;

use super::ask::Asker;
use crate::listener::Acceptor;
use crate::node::Node;
use crate::telemetry::logs::warn_once;
use authority::{Authority, Failure, Proof};

/// How long a node that has just started waits for silent replicas, since they may have a certificate.
const REPLICAS_START: Duration = Duration::from_secs(15);
/// Each change is sent to all replicas at once. This is for one that has missed it.
const BETWEEN_EXCHANGES: Duration = Duration::from_secs(60);
const LONGEST_ATTEMPT: Duration = Duration::from_secs(300);

pub(super) fn keep_certificates(node: &Arc<Node>, tls: Option<&Arc<Tls>>) {
    for (name, acceptor) in node.listeners() {
        let certificate = acceptor.entrance.certificate.as_ref();
        let Some(store) = certificate.and_then(|certificate| certificate.store()) else { continue };
        for socket in [acceptor].into_iter().chain(&acceptor.entrance.redirect) {
            node.spawner.spawn(stand_in(Arc::clone(node), Arc::clone(socket), Arc::clone(store)));
        }
        let keeper = Keeper {
            node: Arc::clone(node),
            listener: name.clone(),
            has_redirect: acceptor.entrance.redirect.is_some(),
            store: Arc::clone(store),
            asker: Asker::new(node, tls.cloned()),
        };
        node.spawner.spawn(keeper.run());
    }
}

/// A release gets no users until it has its certificate, and gets none unless someone answers the authority.
async fn stand_in(node: Arc<Node>, socket: Arc<Acceptor>, store: Arc<Store>) {
    const PERIOD: Duration = Duration::from_millis(100);
    let port = socket.address.port();
    while !store.is_good() {
        let end = Instant::now() + PERIOD;
        if node.release.read(|release| release.must_answer_on(&node.graph.plan, port)) {
            let _ = tokio::time::timeout_at(end, socket.stand_in()).await;
        }
        tokio::time::sleep_until(end).await;
    }
}

struct Keeper {
    node: Arc<Node>,
    listener: String,
    has_redirect: bool,
    store: Arc<Store>,
    asker: Asker,
}

/// What an exchange has shown of the other replicas.
#[derive(Default)]
struct Others {
    have_all_answered: bool,
    is_one_ordering: bool,
}

/// When the authority wants a certificate to be renewed.
struct Advice {
    /// The certificate that it is about.
    of: Lifetime,
    renew_at: Option<u64>,
    ask_again: Instant,
}

impl Keeper {
    async fn run(self) {
        let began = Instant::now();
        let mut next_exchange = began;
        let mut others = Others::default();
        let mut advice = None;
        let mut announced = None;
        while !self.node.progress.is_draining() {
            self.store.refresh();
            if Instant::now() >= next_exchange || !self.store.is_good() {
                others = self.exchange().await;
                next_exchange = Instant::now() + BETWEEN_EXCHANGES;
            }
            self.take_advice(&mut advice).await;
            let has_waited = others.have_all_answered || began.elapsed() >= REPLICAS_START;
            if has_waited
                && self.is_due(advice.as_ref())
                && let Err(error) = self.try_to_order(advice.as_ref()).await
            {
                self.complain(&error);
            }
            if let Some(lifetime) = self.store.lifetime().filter(|&new| announced != Some(new)) {
                let until = lifetime::show(lifetime.ends);
                tracing::info!("listener `{}` has a certificate until {until}", self.listener);
                announced = Some(lifetime);
            }
            // Two replicas that have given way to each other must not try again at the same moment.
            sleep(Duration::from_millis(500 + weavelet_wire::unique_id() % 1000)).await;
        }
    }

    fn is_due(&self, advice: Option<&Advice>) -> bool {
        let due = self.store.lifetime().map_or(0, |lifetime| {
            let advised =
                advice.filter(|advice| advice.of == lifetime).and_then(|advice| advice.renew_at);
            advised.unwrap_or(u64::MAX).min(lifetime.due())
        });
        lifetime::now() >= due.max(self.store.record().not_before)
    }

    async fn take_advice(&self, advice: &mut Option<Advice>) {
        let Some(of) = self.store.lifetime() else { return };
        let known = advice.as_ref().filter(|advice| advice.of == of);
        if known.is_some_and(|advice| Instant::now() < advice.ask_again) {
            return;
        }
        let record = self.store.record();
        let asked = async { Authority::new(&self.node.graph.plan.acme)?.advice(&record).await };
        // Without advice, the certificate is renewed when a third of its life is left.
        let (renew_at, pause) = match asked.await {
            Ok((renew_at, pause)) => (Some(renew_at), pause),
            Err(_) => (known.and_then(|advice| advice.renew_at), Duration::from_secs(3600)),
        };
        let pause = pause.clamp(Duration::from_secs(5), Duration::from_secs(6 * 3600));
        *advice = Some(Advice { of, renew_at, ask_again: Instant::now() + pause });
    }

    /// Sends the record to all replicas, and takes in theirs.
    async fn exchange(&self) -> Others {
        let nodes = self.node.graph.plan.sharing(self.store.domains());
        let replies =
            self.asker.ask(&nodes, &ShareCertificate { record: self.store.record() }).await;
        let mut orderers = replies.answers.iter().filter_map(|answer| answer.orderer);
        let others = Others {
            have_all_answered: replies.are_all,
            is_one_ordering: orderers.any(|orderer| orderer != self.node.incarnation.id),
        };
        for answer in replies.answers {
            if let Err(error) = self.on_disk(move |store| store.merge(&answer.record)).await {
                self.complain(&error);
            }
        }
        others
    }

    fn complain(&self, error: &io::Error) {
        let listener = &self.listener;
        let cause = format!(
            "the certificate of listener `{listener}` cannot be kept in the state directory: {error}"
        );
        warn_once(cause, None);
    }

    async fn on_disk(
        &self,
        work: impl FnOnce(&Store) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let store = Arc::clone(&self.store);
        tokio::task::spawn_blocking(move || work(&store)).await?
    }

    /// Changes the record here and on all replicas that answer.
    async fn change(
        &self,
        turn: &Arc<Turn>,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> io::Result<()> {
        let turn = Arc::clone(turn);
        let changed = self.on_disk(move |store| store.change(&turn, change)).await;
        self.exchange().await;
        changed
    }

    async fn try_to_order(&self, advice: Option<&Advice>) -> io::Result<()> {
        let Some(turn) = self.store.take_turn(self.node.incarnation.id)? else { return Ok(()) };
        let turn = Arc::new(turn);
        let others = self.exchange().await;
        self.store.refresh();
        if others.is_one_ordering || !self.is_due(advice) {
            return Ok(());
        }
        // An attempt that cannot be remembered is not made.
        self.change(&turn, |record| record.begin_attempt(lifetime::now())).await?;
        let names = self.store.domains().names().join(", ");
        tracing::info!("ordering a certificate for {names}");
        let ordered = tokio::time::timeout(LONGEST_ATTEMPT, self.order(&turn)).await;
        let late = || Failure::from(format!("the order has taken over {LONGEST_ATTEMPT:?}"));
        let Err(failure) = ordered.unwrap_or_else(|_| Err(late())) else { return Ok(()) };
        tracing::warn!("cannot get a certificate for {names}: {}", failure.cause);
        self.change(&turn, move |record| {
            record.fail(failure.cause, failure.retry_at, lifetime::now());
            record.account.take_if(|_| failure.has_lost_account);
        })
        .await
    }

    async fn order(&self, turn: &Arc<Turn>) -> Result<(), Failure> {
        let authority = Authority::new(&self.node.graph.plan.acme)?;
        let record = self.store.record();
        let (account, credentials) = authority.account(&record).await?;
        self.change(turn, |record| record.account = Some(credentials)).await?;
        let (mut order, key) = match authority.resume(&account, &record).await? {
            Some(resumed) => resumed,
            None => {
                // A CDN in front lets only HTTP through, and a firewall may let only HTTPS.
                let by_http = self.has_redirect && record.attempts.is_multiple_of(2);
                let proof = if by_http { Proof::Http } else { Proof::Tls };
                let (mut order, challenges) = authority.open(&account, &record, proof).await?;
                self.change(turn, |record| record.challenges = challenges).await?;
                authority.prove(&mut order, proof).await?;
                let (request, key) = authority::request(&record.names)?;
                let pending = PendingOrder { url: order.url().to_owned(), key: key.clone() };
                self.change(turn, |record| record.pending = Some(pending)).await?;
                authority.finalize(&mut order, &request).await?;
                (order, key)
            }
        };
        let (pair, valid) = authority.fetch(&mut order, key).await?;
        let stored = self.change(turn, move |record| record.succeed(pair, valid, lifetime::now()));
        stored.await.unwrap_or_else(|error| self.complain(&error));
        Ok(())
    }
}
