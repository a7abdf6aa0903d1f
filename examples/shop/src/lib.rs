//! An online shop of eleven components. Payment and e-mail are simulations.

pub mod ads;
pub mod carts;
pub mod catalog;
pub mod checkout;
pub mod currency;
pub mod database;
pub mod email;
pub mod front;
pub mod money;
pub mod payment;
pub mod recommendations;
pub mod shipping;
pub mod sweeper;

use weavelet::{App, NodeInfo};

/// The whole shop.
pub fn app() -> App {
    App::new()
        .add::<front::Server>()
        .add::<catalog::Shelf>()
        .add::<carts::StoredCarts>()
        .add::<currency::FixedRates>()
        .add::<recommendations::Recommender>()
        .add::<ads::HouseAds>()
        .add::<shipping::Courier>()
        .add::<payment::SimulatedPayment>()
        .add::<email::SimulatedEmail>()
        .add::<checkout::Till>()
        .add::<sweeper::Timer>()
        .provide(async |node: NodeInfo| Ok(database::DataDir(node.state_dir()?.to_owned())))
}
