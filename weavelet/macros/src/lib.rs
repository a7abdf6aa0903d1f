//! The macros of the `weavelet` crate, where they are documented. They parse, report mistakes and
//! emit glue; all logic lives in `weavelet`.

mod attributes;
mod component;
mod errors;
mod interface;
mod labels;
mod test;

use proc_macro::TokenStream;

/// Makes a trait the interface of a component.
#[proc_macro_attribute]
pub fn interface(options: TokenStream, item: TokenStream) -> TokenStream {
    interface::expand(options.into(), item.into()).into()
}

/// Makes a type a component.
#[proc_macro_attribute]
pub fn component(options: TokenStream, item: TokenStream) -> TokenStream {
    component::expand(options.into(), item.into()).into()
}

/// Runs one test body under each runner.
#[proc_macro_attribute]
pub fn test(options: TokenStream, item: TokenStream) -> TokenStream {
    test::expand(options.into(), item.into()).into()
}

/// Makes a struct's fields the labels of a metric.
#[proc_macro_derive(Labels, attributes(weavelet))]
pub fn labels(item: TokenStream) -> TokenStream {
    labels::expand_labels(item.into()).into()
}

/// Makes an enum's variants the values of a label.
#[proc_macro_derive(LabelValue, attributes(weavelet))]
pub fn label_value(item: TokenStream) -> TokenStream {
    labels::expand_value(item.into()).into()
}
