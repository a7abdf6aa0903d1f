//! Checkout, with fakes for what goes wrong around it.

use std::sync::Arc;

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use shop::app;
use shop::carts::{Carts, Item};
use shop::checkout::{Checkout, Purchase, State};
use shop::email::Email;
use shop::payment::Payment;
use weavelet::testing::{Test, TestApp};
use weavelet::{Error, Ref, RemoteError, RemoteErrorKind, Result, async_trait};

const CARD: &str = "4242 4242 4242 4242";

fn purchase(card: &str) -> Purchase {
    let [order, email, address, card] = ["order", "a@example.com", "here", card].map(str::to_owned);
    Purchase { order, goods: "mug.2".to_owned(), cents: 3295, email, address, card }
}

async fn with_two_mugs(app: &TestApp) -> Result<Ref<dyn Checkout>> {
    let mugs = Item { product: "mug".to_owned(), quantity: 2 };
    app.get::<dyn Carts>().await?.set("visitor", mugs).await?;
    app.get().await
}

async fn state(checkout: &Ref<dyn Checkout>) -> Result<Option<State>> {
    Ok(checkout.order("visitor", "order").await?.map(|order| order.state))
}

/// Charges, and then the line goes dead.
#[derive(Default)]
struct Mute(Mutex<Vec<u64>>);

#[async_trait]
impl Payment for Mute {
    async fn charge(&self, _: &str, cents: u64, _: &str) -> Result<bool> {
        self.0.lock().push(cents);
        Err(RemoteError::interrupted(RemoteErrorKind::Unavailable, "no answer").into())
    }

    async fn settle(&self, _: &str) -> Result<bool> {
        Ok(!self.0.lock().is_empty())
    }
}

#[weavelet::test(app)]
async fn a_form_sent_twice_is_charged_once_even_if_the_answer_is_lost(test: Test) -> Result<()> {
    let payment = Arc::new(Mute::default());
    let app =
        test.config("[Shipping]\ncents = 100").fake::<dyn Payment>(payment.clone()).start()?;
    let checkout = with_two_mugs(&app).await?;
    let place = || checkout.place("visitor", Purchase { cents: 2900, ..purchase(CARD) });
    let (first, second) = tokio::try_join!(place(), place())?;
    assert_eq!(
        [first, second, place().await?].each_ref().map(Option::as_deref),
        [Some("order"); 3]
    );
    assert_eq!(*payment.0.lock(), [2900]);
    assert_eq!(state(&checkout).await?, Some(State::Shipped));
    assert_eq!(checkout.order("stranger", "order").await?, None);
    Ok(())
}

#[weavelet::test(app)]
async fn a_total_that_was_not_agreed_is_not_charged(test: Test) -> Result<()> {
    let app = test.config("[Shipping]\ncents = 999").start()?;
    let checkout = with_two_mugs(&app).await?;
    assert_eq!(
        (checkout.place("visitor", purchase(CARD)).await?, state(&checkout).await?),
        (None, None)
    );
    Ok(())
}

#[weavelet::test(app)]
async fn a_declined_card_leaves_the_cart(test: Test) -> Result<()> {
    let app = test.start()?;
    let checkout = with_two_mugs(&app).await?;
    checkout.place("visitor", purchase("4242 4242 4242 4241")).await?;
    assert_eq!(state(&checkout).await?, Some(State::Unpaid));
    assert_eq!(app.get::<dyn Carts>().await?.items("visitor").await?.len(), 1);
    Ok(())
}

#[weavelet::test(app)]
async fn a_charge_that_comes_after_its_order_was_settled_fails(test: Test) -> Result<()> {
    let payment = test.start()?.get::<dyn Payment>().await?;
    assert!(!payment.settle("late").await? && !payment.charge("late", 1, CARD).await?);
    assert!(payment.charge("timely", 1, CARD).await? && payment.settle("timely").await?);
    Ok(())
}

struct Flaky(Mutex<bool>);

#[async_trait]
impl Email for Flaky {
    async fn confirm(&self, _: &str, _: &str) -> Result<()> {
        if std::mem::replace(&mut self.0.lock(), true) { Ok(()) } else { Err(Error::msg("down")) }
    }
}

#[weavelet::test(app)]
async fn a_sweep_finishes_a_paid_order(test: Test) -> Result<()> {
    let app = test.fake::<dyn Email>(Arc::new(Flaky(Mutex::new(false)))).start()?;
    let checkout = with_two_mugs(&app).await?;
    checkout.place("visitor", purchase(CARD)).await?;
    assert_eq!(state(&checkout).await?, Some(State::Paid));
    with_two_mugs(&app).await?;
    let another = Purchase { order: "another".to_owned(), ..purchase(CARD) };
    assert_eq!(checkout.place("visitor", another).await?.as_deref(), Some("order"));
    assert!(checkout.follow("stranger", "order").await?.next().await.is_none());
    let states = checkout.follow("visitor", "order").await?.map_ok(|order| order.state);
    assert_eq!(
        [checkout.sweep(60).await?, checkout.sweep(0).await?, checkout.sweep(0).await?],
        [0, 1, 0]
    );
    assert_eq!(states.try_collect::<Vec<_>>().await?, [State::Paid, State::Shipped]);
    Ok(())
}
