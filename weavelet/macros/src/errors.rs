//! Mistakes, collected so that one compile shows them all.

use std::fmt::Display;

use proc_macro2::TokenStream;
use quote::ToTokens;

#[derive(Default)]
pub(crate) struct Errors(Vec<syn::Error>);

impl Errors {
    pub(crate) fn add(&mut self, at: impl ToTokens, message: impl Display) {
        self.0.push(syn::Error::new_spanned(at, message));
    }

    pub(crate) fn note<T>(&mut self, result: syn::Result<T>) -> Option<T> {
        result.map_err(|error| self.0.push(error)).ok()
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }
}

impl ToTokens for Errors {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(self.0.iter().map(syn::Error::to_compile_error));
    }
}

/// For a macro on the wrong kind of item: says so, and leaves the item as it is. An item with a mistake
/// of syntax may well be of the right kind, so only that mistake is shown.
pub(crate) fn misplaced(item: TokenStream, message: &str) -> TokenStream {
    let wrong_kind = || syn::Error::new(proc_macro2::Span::call_site(), message);
    let error = syn::parse2::<syn::Item>(item.clone()).err().unwrap_or_else(wrong_kind);
    let mut out = error.to_compile_error();
    out.extend(item);
    out
}
