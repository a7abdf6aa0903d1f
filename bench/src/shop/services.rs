//! The shop's own components, each behind a tonic server and reached through a tonic client.

use std::sync::Arc;

use anyhow::bail;
use shop::ads::{Ad, Ads, HouseAds};
use shop::carts::{Carts, Item, StoredCarts};
use shop::catalog::{Catalog, Product, Shelf};
use shop::checkout::{Checkout, Order, Purchase, Till};
use shop::currency::{Currency, FixedRates};
use shop::database::DataDir;
use shop::email::{Email, SimulatedEmail};
use shop::front::Site;
use shop::money::Money;
use shop::payment::{self, Payment, SimulatedPayment};
use shop::recommendations::{Recommendations, Recommender};
use shop::shipping::{self, Courier, Shipping};
use tonic::service::Routes;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};
use weavelet::{Ref, Result, Streaming, async_trait};

use super::Ports;
use crate::grpc::{self, Field, pb};

struct Served<T>(T);
struct Dialled<T>(T);

macro_rules! services {
    ($($trait:ident in $server:ident, $client_module:ident::$client:ident {
        $($method:ident($($arg:ident: $type:ty),*) -> $result:ty as $request:ident -> $reply:ident;)*
    } $(, but not $unused:ident($($unused_type:ty),*) -> $unused_result:ty)?;)*) => {$(
        #[async_trait]
        impl<T: $trait> pb::$server::$trait for Served<T> {
            $(async fn $method(&self, request: Request<pb::$request>) -> Result<Response<pb::$reply>, Status> {
                let pb::$request { $(mut $arg),* } = request.into_inner();
                match self.0.$method($(Field::take(&mut $arg)),*).await {
                    Ok(value) => Ok(pb::$reply { value: value.put() }.into()),
                    Err(error) => Err(Status::unknown(error.to_string())),
                }
            })*
        }

        #[async_trait]
        impl $trait for Dialled<pb::$client_module::$client<Channel>> {
            $(async fn $method(&self, $($arg: $type),*) -> Result<$result> {
                let mut reply = self.0.clone().$method(pb::$request { $($arg: $arg.put()),* }).await?;
                Ok(Field::take(&mut reply.get_mut().value))
            })*

            $(async fn $unused(&self, $(_: $unused_type),*) -> Result<$unused_result> {
                Err("the benchmark's visitors never cause this call".into())
            })?
        }

        impl From<Dialled<Channel>> for Ref<dyn $trait> {
            fn from(Dialled(channel): Dialled<Channel>) -> Self {
                (Arc::new(Dialled(pb::$client_module::$client::new(channel))) as Arc<dyn $trait>).into()
            }
        }
    )*};
}

services! {
    Catalog in catalog_server, catalog_client::CatalogClient {
        list() -> Vec<Product> as Nothing -> ProductList;
        get(id: &str) -> Option<Product> as ById -> MaybeProduct;
    };
    Carts in carts_server, carts_client::CartsClient {
        items(visitor: &str) -> Vec<Item> as ByVisitor -> ItemList;
        set(visitor: &str, item: Item) -> () as SetItem -> Flag;
        remove(visitor: &str, items: Vec<Item>) -> () as RemoveItems -> Flag;
    };
    Currency in currency_server, currency_client::CurrencyClient {
        supported() -> Vec<String> as Nothing -> TextList;
        convert(cents: u64, to: &str) -> Money as Conversion -> MoneyReply;
    };
    Recommendations in recommendations_server, recommendations_client::RecommendationsClient {
        related(product: &str) -> Vec<String> as ByProduct -> TextList;
    }, but not forget(&str) -> ();
    Ads in ads_server, ads_client::AdsClient {
        pick(category: &str) -> Ad as ByCategory -> AdReply;
    };
    Shipping in shipping_server, shipping_client::ShippingClient {
        quote(cents: u64) -> u64 as ByCents -> Number;
        ship(order: &str, address: &str) -> String as Shipment -> Text;
    };
    Payment in payment_server, payment_client::PaymentClient {
        charge(order: &str, cents: u64, card: &str) -> bool as Charging -> Flag;
        settle(order: &str) -> bool as ByOrder -> Flag;
    };
    Email in email_server, email_client::EmailClient {
        confirm(to: &str, order: &str) -> () as Confirmation -> Flag;
    };
    Checkout in checkout_server, checkout_client::CheckoutClient {
        place(visitor: &str, purchase: Purchase) -> Option<String> as Placing -> MaybeText;
        order(visitor: &str, id: &str) -> Option<Order> as OrderOf -> MaybeOrder;
        sweep(min_age_secs: u32) -> u32 as ByAge -> Count;
    }, but not follow(&str, &str) -> Streaming<Order>;
}

pub(crate) async fn serve(service: &str, ports: &Ports) -> anyhow::Result<()> {
    let dir = DataDir(std::env::current_dir()?).into();
    macro_rules! dial {
        ($name:literal) => {
            Dialled(grpc::channel(ports[$name])?).into()
        };
    }
    macro_rules! routes {
        ($module:ident::$server:ident, $component:expr) => {
            Routes::new(pb::$module::$server::new(Served($component)))
        };
    }
    let routes = match service {
        "catalog" => routes!(catalog_server::CatalogServer, Shelf::start().await?),
        "carts" => routes!(carts_server::CartsServer, StoredCarts::start(dir).await?),
        "currency" => routes!(currency_server::CurrencyServer, FixedRates),
        "recommendations" => routes!(
            recommendations_server::RecommendationsServer,
            Recommender::start(dial!("catalog")).await?
        ),
        "ads" => routes!(ads_server::AdsServer, HouseAds),
        "shipping" => routes!(
            shipping_server::ShippingServer,
            Courier::start(shipping::Settings::default().into()).await?
        ),
        "payment" => routes!(
            payment_server::PaymentServer,
            SimulatedPayment::start(dir, payment::Settings::default().into()).await?
        ),
        "email" => routes!(email_server::EmailServer, SimulatedEmail),
        "checkout" => {
            let till = Till::start(
                dir,
                dial!("carts"),
                dial!("catalog"),
                dial!("shipping"),
                dial!("payment"),
                dial!("email"),
            );
            routes!(checkout_server::CheckoutServer, till.await?)
        }
        "front" => {
            let site = Site {
                catalog: dial!("catalog"),
                carts: dial!("carts"),
                currency: dial!("currency"),
                recommendations: dial!("recommendations"),
                shipping: dial!("shipping"),
                checkout: dial!("checkout"),
                ads: Some(dial!("ads")),
            };
            return super::bare::serve_pages(site, ports["web"]).await;
        }
        other => bail!("there is no service {other}"),
    };
    grpc::serve(routes, ports[service]).await
}
