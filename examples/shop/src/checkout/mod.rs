//! From a cart to a shipped order, whichever node dies on the way.
//!
//! - An order is written down before its card is charged, so no paid order is lost.
//! - Only the call that wrote it down charges, and `charge` is `no_retry`, so none is paid twice.
//! - A visitor has one unfinished order at most, so no cart is bought twice.
//! - Every other step can be repeated, so the sweeper can finish any order from where it stands.

mod book;
mod order;

use std::time::Duration;

use weavelet::metrics::{Counter, Histogram, Labels};
use weavelet::{CallContext, Local, Ref, Result, Streaming, async_trait};

use crate::carts::{Carts, Item};
use crate::catalog::Catalog;
use crate::database::DataDir;
use crate::email::Email;
use crate::payment::Payment;
use crate::shipping::Shipping;
use book::Book;
pub use order::{Line, Order, Purchase, State};

/// A visitor waits at most this long for the charge, and then for the rest. The order's page follows what is left.
const CHARGE_PATIENCE: Duration = Duration::from_secs(10);
const FINISH_PATIENCE: Duration = Duration::from_secs(3);

/// Takes orders.
#[weavelet::interface]
pub trait Checkout {
    /// Buys what is in the visitor's cart, and gives the id of the order: this one, or an earlier one
    /// that is unfinished. `None` says that the cart is empty, or that its goods or its total have changed.
    #[weavelet(retry)]
    async fn place(&self, visitor: &str, purchase: Purchase) -> Result<Option<String>>;
    /// One of the visitor's own orders.
    #[weavelet(retry)]
    async fn order(&self, visitor: &str, id: &str) -> Result<Option<Order>>;
    /// The order as it is now, and again at each change until it is finished. It is empty for an order
    /// that is not the visitor's.
    #[weavelet(retry)]
    async fn follow(&self, visitor: &str, id: &str) -> Result<Streaming<Order>>;
    /// Finishes interrupted orders of at least this age, and says how many.
    #[weavelet(retry)]
    async fn sweep(&self, min_age_secs: u32) -> Result<u32>;
}

#[derive(Labels)]
struct Reached {
    state: State,
}

static ORDERS: Counter<Reached> = Counter::new("shop_orders", "Orders that have reached a state.");
static VALUE: Histogram = Histogram::new("shop_order_cents", "The value of paid orders.");

/// Keeps the orders, and sees each one through.
pub struct Till {
    book: Book,
    carts: Ref<dyn Carts>,
    catalog: Ref<dyn Catalog>,
    shipping: Ref<dyn Shipping>,
    payment: Ref<dyn Payment>,
    email: Ref<dyn Email>,
}

#[weavelet::component(Checkout, singleton)]
impl Till {
    /// Opens the database.
    pub async fn start(
        dir: Local<DataDir>,
        carts: Ref<dyn Carts>,
        catalog: Ref<dyn Catalog>,
        shipping: Ref<dyn Shipping>,
        payment: Ref<dyn Payment>,
        email: Ref<dyn Email>,
    ) -> Result<Self> {
        Ok(Self { book: Book::open(&dir).await?, carts, catalog, shipping, payment, email })
    }

    async fn draft(&self, visitor: &str, cart: &[Item], purchase: &Purchase) -> Result<Order> {
        let mut lines = Vec::new();
        for Item { product, quantity } in cart.iter().cloned() {
            if let Some(found) = self.catalog.get(&product).await? {
                lines.push(Line {
                    product,
                    name: found.name,
                    quantity,
                    cents: found.cents * u64::from(quantity),
                });
            }
        }
        let goods = lines.iter().map(|line| line.cents).sum();
        Ok(Order {
            id: purchase.order.clone(),
            visitor: visitor.to_owned(),
            email: purchase.email.clone(),
            address: purchase.address.clone(),
            lines,
            cents: goods + self.shipping.quote(goods).await?,
            state: State::Charging,
            tracking: String::new(),
        })
    }

    /// Whether the card was charged, if that is known.
    async fn charge(&self, order: &Order, cart: &[Item], card: &str) -> Option<bool> {
        // Another order may have bought the cart before this one was written down.
        if !self.carts.items(&order.visitor).await.is_ok_and(|now| now == cart) {
            return Some(false);
        }
        match self.payment.charge(&order.id, order.cents, card).await {
            Ok(paid) => Some(paid),
            Err(error) => error.remote().filter(|failure| !failure.may_have_run()).map(|_| false),
        }
    }

    /// Takes an order to its end. `paid` is the answer to its charge, if that is known.
    async fn finish(&self, mut order: Order, paid: Option<bool>) -> Result<()> {
        if order.state == State::Charging {
            let paid = match paid {
                Some(paid) => paid,
                None => self.payment.settle(&order.id).await?,
            };
            self.advance(&mut order, if paid { State::Paid } else { State::Unpaid }).await?;
        }
        if order.state == State::Paid {
            let bought = order
                .lines
                .iter()
                .map(|line| Item { product: line.product.clone(), quantity: line.quantity });
            self.carts.remove(&order.visitor, bought.collect()).await?;
            order.tracking = self.shipping.ship(&order.id, &order.address).await?;
            self.email.confirm(&order.email, &order.id).await?;
            self.advance(&mut order, State::Shipped).await?;
        }
        Ok(())
    }

    async fn advance(&self, order: &mut Order, state: State) -> Result<()> {
        let from = std::mem::replace(&mut order.state, state);
        if self.book.advance(order, from).await? {
            ORDERS.with(&Reached { state }).inc();
            if state == State::Paid {
                VALUE.observe(order.cents as f64);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Checkout for Till {
    async fn place(&self, visitor: &str, purchase: Purchase) -> Result<Option<String>> {
        let cart = self.carts.items(visitor).await?;
        let order = self.draft(visitor, &cart, &purchase).await?;
        let goods = Purchase::goods(order.lines.iter().map(|line| (&line.product, line.quantity)));
        let is_agreed =
            !goods.is_empty() && goods == purchase.goods && order.cents == purchase.cents;
        if is_agreed && self.book.insert(&order).await? {
            let within = |patience| CallContext::current().with_timeout(patience);
            let paid =
                within(CHARGE_PATIENCE).scope(self.charge(&order, &cart, &purchase.card)).await;
            if let Err(error) = within(FINISH_PATIENCE).scope(self.finish(order, paid)).await {
                tracing::warn!(order = purchase.order, "left to the sweeper: {error}");
            }
        } else if self.book.get(&order.id).await?.is_none() {
            return Ok(self.book.unfinished_of(visitor).await?.map(|earlier| earlier.id));
        }
        Ok(Some(purchase.order))
    }

    async fn order(&self, visitor: &str, id: &str) -> Result<Option<Order>> {
        Ok(self.book.get(id).await?.filter(|order| order.visitor == visitor))
    }

    async fn follow(&self, visitor: &str, id: &str) -> Result<Streaming<Order>> {
        let order = self.order(visitor, id).await?;
        Ok(order.map(|order| Streaming::new(self.book.follow(order))).unwrap_or_default())
    }

    async fn sweep(&self, min_age_secs: u32) -> Result<u32> {
        let mut finished = 0;
        for order in self.book.unfinished(min_age_secs).await? {
            self.finish(order, None).await?;
            finished += 1;
        }
        Ok(finished)
    }
}
