//! Orders. Their JSON is stored, so a new field needs `#[serde(default)]`.

use serde::{Deserialize, Serialize};
use weavelet::metrics::LabelValue;

/// What a visitor fills in. It is not `Debug`, to keep the card out of logs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Purchase {
    /// The order's id. It comes with the form, so that a form sent twice is one order.
    pub order: String,
    /// The goods that the visitor has agreed to, as [`Purchase::goods`] lists them.
    #[serde(default)]
    pub goods: String,
    /// The total that the visitor has agreed to.
    pub cents: u64,
    /// Where the confirmation goes.
    pub email: String,
    /// Where the goods go.
    pub address: String,
    /// The card's number.
    pub card: String,
}

impl Purchase {
    /// A list of products and their quantities, for a form.
    pub fn goods<'a>(items: impl Iterator<Item = (&'a String, u32)>) -> String {
        Vec::from_iter(items.map(|(product, quantity)| format!("{product}.{quantity}"))).join("_")
    }
}

/// A cart, as it was bought.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    /// Its id.
    pub id: String,
    /// Whose it is.
    pub visitor: String,
    /// Where the confirmation goes.
    pub email: String,
    /// Where the goods go.
    pub address: String,
    /// The goods.
    pub lines: Vec<Line>,
    /// The price of the goods and their delivery.
    pub cents: u64,
    /// How far it has come.
    pub state: State,
    /// Empty until it is shipped.
    pub tracking: String,
}

/// One product in an order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    /// The product's id.
    pub product: String,
    /// Its name at the time.
    pub name: String,
    /// How many.
    pub quantity: u32,
    /// The price of all of them.
    pub cents: u64,
}

/// The stages of an order: `Charging`, and then `Unpaid`, or `Paid` and `Shipped`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, LabelValue)]
pub enum State {
    /// It is not known yet whether the card was charged.
    Charging,
    /// The card was not charged, and never will be.
    Unpaid,
    /// The card was charged.
    Paid,
    /// All is done.
    Shipped,
}

impl State {
    /// Whether nothing more will happen to the order.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Unpaid | Self::Shipped)
    }
}
