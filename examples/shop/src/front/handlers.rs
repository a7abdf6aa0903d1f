//! Gathers what each page shows, and acts on forms.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Form, Path, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{Html, IntoResponse, Redirect, Response};
use futures_util::future::{ready, try_join_all};
use futures_util::{StreamExt, TryFutureExt};
use weavelet::Result;

use super::Site;
use super::pages::{self, Checkout, Frame, Notice, Offer, Totals};
use super::visitor::{self, Visitor};
use crate::ads::Ad;
use crate::carts::Item;
use crate::catalog::Product;
use crate::checkout::{self, Purchase};
use crate::money::{HOME, Money};

/// How many cards may be tried with one form.
const MOST_ATTEMPTS: usize = 20;

type Shared = State<Arc<Site>>;

impl Site {
    async fn frame(&self, visitor: &Visitor) -> Result<Frame> {
        let (currencies, cart) =
            tokio::try_join!(self.currency.supported(), self.carts.items(&visitor.id))?;
        let currency =
            if currencies.contains(&visitor.currency) { &visitor.currency } else { HOME };
        Ok(Frame { currency: currency.to_owned(), currencies, cart })
    }

    async fn offer(&self, frame: &Frame, product: Product, quantity: u32) -> Result<Offer> {
        let price =
            self.currency.convert(product.cents * u64::from(quantity), &frame.currency).await?;
        Ok(Offer { product, quantity, price })
    }

    /// Leaves out what the catalogue no longer has.
    async fn offers(&self, frame: &Frame, items: &[Item]) -> Result<Vec<Offer>> {
        let found = try_join_all(items.iter().map(|item| self.find(frame, item))).await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn find(&self, frame: &Frame, item: &Item) -> Result<Option<Offer>> {
        let Some(product) = self.catalog.get(&item.product).await? else { return Ok(None) };
        self.offer(frame, product, item.quantity).await.map(Some)
    }

    async fn cart_page(&self, visitor: &Visitor, form: Checkout) -> Result<String> {
        let frame = self.frame(visitor).await?;
        let offers = self.offers(&frame, &frame.cart).await?;
        let goods =
            offers.iter().map(|offer| offer.product.cents * u64::from(offer.quantity)).sum();
        let delivery_cents = self.shipping.quote(goods).await?;
        let delivery = self.currency.convert(delivery_cents, &frame.currency).await?;
        // Each line has been rounded by itself, so the total is their sum and no conversion of its own.
        let cents = delivery.cents + offers.iter().map(|offer| offer.price.cents).sum::<u64>();
        let total = Money { cents, ..delivery.clone() };
        Ok(pages::cart(
            &frame,
            &offers,
            &Totals { delivery, total, charged_cents: goods + delivery_cents },
            &form,
        ))
    }

    /// The id for this attempt with a form. It passes over those that have failed for good, so that a visitor
    /// can go back and correct their card, while a form that is sent twice is still one order.
    async fn attempt_id(&self, visitor: &Visitor, mut id: String) -> Result<String> {
        for _ in 1..MOST_ATTEMPTS {
            let earlier = self.checkout.order(&visitor.id, &id).await?;
            if earlier.is_none_or(|order| order.state != checkout::State::Unpaid) {
                break;
            }
            id = format!("{:032x}", u128::from_str_radix(&id, 16)?.wrapping_add(1));
        }
        Ok(id)
    }

    /// A page is better without its advertisement than not at all.
    async fn ad(&self, category: &str) -> Option<Ad> {
        self.ads.as_ref()?.pick(category).await.ok()
    }
}

fn refuse(status: StatusCode, why: &str) -> Result<Response> {
    Ok((status, Html(pages::refusal(why))).into_response())
}

pub(super) async fn home(State(site): Shared, visitor: Visitor) -> Result<Response> {
    let (frame, products, ad) =
        tokio::join!(site.frame(&visitor), site.catalog.list(), site.ad(""));
    let (frame, products) = (frame?, products?);
    let offers =
        try_join_all(products.into_iter().map(|product| site.offer(&frame, product, 1))).await?;
    visitor.gets(Html(pages::home(&frame, &offers, ad)))
}

pub(super) async fn product(
    State(site): Shared,
    visitor: Visitor,
    Path(id): Path<String>,
) -> Result<Response> {
    let (frame, product, related) = tokio::try_join!(
        site.frame(&visitor),
        site.catalog.get(&id),
        site.recommendations.related(&id)
    )?;
    let Some(product) = product else {
        return refuse(StatusCode::NOT_FOUND, "We have no such product.");
    };
    let (category, related) = (
        product.category.clone(),
        related.into_iter().map(|product| Item { product, quantity: 1 }).collect::<Vec<_>>(),
    );
    let (offer, related, ad) = tokio::join!(
        site.offer(&frame, product, 1),
        site.offers(&frame, &related),
        site.ad(&category)
    );
    visitor.gets(Html(pages::product(&frame, &offer?, &related?, ad)))
}

pub(super) async fn cart(State(site): Shared, visitor: Visitor) -> Result<Response> {
    visitor.gets(Html(site.cart_page(&visitor, Checkout::example()?).await?))
}

pub(super) async fn set_item(
    State(site): Shared,
    visitor: Visitor,
    Form(item): Form<Item>,
) -> Result<Response> {
    if item.quantity > 99 || site.catalog.get(&item.product).await?.is_none() {
        return refuse(StatusCode::BAD_REQUEST, "Choose up to 99 of one of our products.");
    }
    site.carts.set(&visitor.id, item).await?;
    visitor.gets(Redirect::to("/cart"))
}

#[derive(serde::Deserialize)]
pub(super) struct Choice {
    currency: String,
}

pub(super) async fn set_currency(
    State(site): Shared,
    Form(choice): Form<Choice>,
) -> Result<Response> {
    if !site.currency.supported().await?.contains(&choice.currency) {
        return refuse(StatusCode::BAD_REQUEST, "We do not know that currency.");
    }
    Ok(visitor::with_cookie("currency", &choice.currency, Redirect::to("/")))
}

pub(super) async fn buy(
    State(site): Shared,
    visitor: Visitor,
    Form(purchase): Form<Purchase>,
) -> Result<Response> {
    let Purchase { order, email, address, .. } = purchase.clone();
    let is_filled_in =
        email.contains('@') && !address.trim().is_empty() && email.len() + address.len() <= 1000;
    let (status, notice) = if visitor::is_id(&order) && is_filled_in {
        let order = site.attempt_id(&visitor, order).await?;
        match site
            .checkout
            .place(&visitor.id, Purchase { order: order.clone(), ..purchase })
            .await?
        {
            Some(placed) if placed == order => {
                return visitor.gets(Redirect::to(&format!("/order/{order}")));
            }
            Some(earlier) => (StatusCode::CONFLICT, Notice::Unfinished(earlier)),
            None => (StatusCode::CONFLICT, Notice::Changed),
        }
    } else {
        (StatusCode::BAD_REQUEST, Notice::Incomplete)
    };
    let form = Checkout { notice: Some(notice), email, address, ..Checkout::example()? };
    visitor.gets((status, Html(site.cart_page(&visitor, form).await?)))
}

/// Puts a page in the place of an error's bare text, whether that is from a call or from axum.
pub(super) async fn explain_errors(uri: Uri, response: Response) -> Response {
    let kind = response.headers().get(CONTENT_TYPE);
    let why = match response.status().as_u16() {
        _ if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) => return response,
        ..400 => return response,
        404 | 405 => "We have no such page.",
        400..500 => "We could not read that form. Please go back, and try again.",
        _ if uri.path() == "/checkout" => {
            "We cannot tell yet whether your order has gone through. Reload this page in a moment, and send the form again: it is never charged twice."
        }
        _ => "Something has gone wrong on our side. Please try again in a moment.",
    };
    (response.status(), Html(pages::refusal(why))).into_response()
}

pub(super) async fn order(
    State(site): Shared,
    visitor: Visitor,
    Path(id): Path<String>,
) -> Result<Response> {
    match tokio::try_join!(site.frame(&visitor), site.checkout.order(&visitor.id, &id))? {
        (frame, Some(order)) => visitor.gets(Html(pages::order(&frame, &order))),
        _ => refuse(StatusCode::NOT_FOUND, "You have no such order."),
    }
}

/// The order's status as server-sent events.
///
/// A browser connects again when such a response ends, but gives up on an error status. So a failed
/// call and a cut stream both just end it.
pub(super) async fn order_events(
    State(site): Shared,
    visitor: Visitor,
    Path(id): Path<String>,
) -> impl IntoResponse {
    let orders = async move { site.checkout.follow(&visitor.id, &id).await }.try_flatten_stream();
    let events = orders.scan((), |(), order| {
        let order = order.inspect_err(|error| tracing::info!("cannot follow an order: {error}"));
        ready(order.ok().map(|order| {
            let name = if order.state.is_final() { "final" } else { "status" };
            let event = Event::default().retry(Duration::from_secs(1)).event(name);
            Ok::<_, Infallible>(event.data(pages::status(&order).into_string()))
        }))
    });
    Sse::new(events).keep_alive(KeepAlive::default())
}
