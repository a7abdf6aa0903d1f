//! tonic as a competent user would set it up, and the shop's types as prost messages.

use std::mem::take;
use std::net::{Ipv4Addr, SocketAddr};

use shop::ads::Ad;
use shop::carts::Item;
use shop::catalog::Product;
use shop::checkout::{Line, Order, Purchase, State};
use shop::money::Money;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{
    Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig,
};

#[allow(unreachable_pub, clippy::all, reason = "generated")]
pub(crate) mod pb {
    tonic::include_proto!("peers");
}

const WINDOW: u32 = 4 << 20;
const FRAME: u32 = 256 << 10;

/// Where `weaver certs` has made certificates, tonic uses mutual TLS with the operator's, at both ends.
fn credentials() -> Option<(Certificate, Identity)> {
    let read = |name| std::fs::read(format!("pki/{name}")).ok();
    let identity = Identity::from_pem(read("operator.pem")?, read("operator.key")?);
    Some((Certificate::from_pem(read("ca.pem")?), identity))
}

pub(crate) fn channel(port: u16) -> anyhow::Result<Channel> {
    let endpoint = match credentials() {
        None => Endpoint::try_from(format!("http://127.0.0.1:{port}"))?,
        Some((authority, identity)) => {
            let tls = ClientTlsConfig::new()
                .ca_certificate(authority)
                .identity(identity)
                .domain_name("operator.weaver");
            Endpoint::try_from(format!("https://127.0.0.1:{port}"))?.tls_config(tls)?
        }
    };
    let endpoint = endpoint.tcp_nodelay(true).max_frame_size(FRAME);
    Ok(endpoint
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .connect_lazy())
}

pub(crate) async fn serve(routes: Routes, port: u16) -> anyhow::Result<()> {
    let incoming =
        TcpIncoming::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port)))?.with_nodelay(Some(true));
    println!(" ready ");
    let mut server =
        Server::builder().initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW);
    if let Some((authority, identity)) = credentials() {
        server = server
            .tls_config(ServerTlsConfig::new().identity(identity).client_ca_root(authority))?;
    }
    Ok(server
        .max_frame_size(FRAME)
        .max_concurrent_streams(None)
        .add_routes(routes)
        .serve_with_incoming(incoming)
        .await?)
}

/// A value that travels in a field of type `P`. Strings are moved, not copied.
pub(crate) trait Field<'a, P> {
    fn put(self) -> P;
    fn take(field: &'a mut P) -> Self;
}

macro_rules! fields {
    ($($type:ty as $wire:ty: |$value:pat_param| $put:expr, |$field:pat_param| $take:expr;)*) => {$(
        impl<'a> Field<'a, $wire> for $type {
            fn put(self) -> $wire {
                let $value = self;
                $put
            }

            fn take($field: &'a mut $wire) -> Self {
                $take
            }
        }
    )*};
}

macro_rules! structs {
    ($($type:ident { $($name:ident),* })*) => {$(
        fields! {
            $type as pb::$type: |value| pb::$type { $($name: value.$name.put()),* },
                |field| $type { $($name: Field::take(&mut field.$name)),* };
        }
    )*};
}

fields! {
    bool as bool: |value| value, |field| *field;
    u32 as u32: |value| value, |field| *field;
    u64 as u64: |value| value, |field| *field;
    String as String: |value| value, |field| take(field);
    &'a str as String: |value| value.to_owned(), |field| field;
    () as bool: |()| true, |_| ();
    State as u32: |value| value as u32, |field| [State::Charging, State::Unpaid, State::Paid, State::Shipped][*field as usize];
}

structs! {
    Ad { product, text }
    Item { product, quantity }
    Money { currency, cents }
    Product { id, name, category, cents, description }
    Purchase { order, goods, cents, email, address, card }
    Line { product, name, quantity, cents }
    Order { id, visitor, email, address, lines, cents, state, tracking }
}

impl<'a, P, T: Field<'a, P>> Field<'a, Vec<P>> for Vec<T> {
    fn put(self) -> Vec<P> {
        self.into_iter().map(T::put).collect()
    }

    fn take(field: &'a mut Vec<P>) -> Self {
        field.iter_mut().map(T::take).collect()
    }
}

impl<'a, P, T: Field<'a, P>> Field<'a, Option<P>> for Option<T> {
    fn put(self) -> Option<P> {
        self.map(T::put)
    }

    fn take(field: &'a mut Option<P>) -> Self {
        field.as_mut().map(T::take)
    }
}
