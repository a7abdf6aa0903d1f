//! `#[weavelet::interface]`.

mod emit;
mod method;
mod signature;

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse::Parser;
use syn::{ItemTrait, LitStr, TraitItem, TypeParamBound, parse_quote};

use crate::attributes::is_async_trait;
use crate::errors::{Errors, misplaced};
use method::Method;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let Ok(mut item) = syn::parse2::<ItemTrait>(item.clone()) else {
        return misplaced(item, "`#[weavelet::interface]` belongs on a trait");
    };
    let mut errors = Errors::default();
    let name = errors.note(parse_name(options)).flatten();
    check_header(&item, &mut errors);
    let mut methods = Vec::new();
    for member in &mut item.items {
        match member {
            TraitItem::Fn(method) => methods.extend(Method::parse(method, &mut errors)),
            other => errors.add(other, "an interface holds only `async fn` methods; move this out"),
        }
    }

    add_bounds(&mut item);
    // Last, so that macros such as mockall's `automock` see the methods as they were written.
    if !item.attrs.iter().any(is_async_trait) {
        item.attrs.push(parse_quote!(#[::weavelet::async_trait]));
    }
    let glue = (errors.count() == 0).then(|| emit::glue(&item, name.as_ref(), &methods));
    quote!(#errors #item #glue)
}

fn parse_name(options: TokenStream) -> syn::Result<Option<LitStr>> {
    let mut name = None;
    let parser = syn::meta::parser(|option| {
        if !option.path.is_ident("name") {
            return Err(option.error("the only option is `name = \"crate::Trait\"`"));
        }
        let text: LitStr = option.value()?.parse()?;
        let is_word =
            |word: &str| syn::parse_str::<syn::Ident>(word).is_ok() && word.trim() == word;
        if !text.value().splitn(2, "::").all(is_word) {
            return Err(syn::Error::new(text.span(), "write \"Trait\" or \"crate::Trait\""));
        }
        name = Some(text);
        Ok(())
    });
    parser.parse2(options).map(|()| name)
}

fn check_header(item: &ItemTrait, errors: &mut Errors) {
    if !item.generics.params.is_empty() {
        errors.add(&item.generics, "an interface cannot be generic; write one trait for each type");
    }
    for bound in &item.supertraits {
        let allowed = matches!(bound, TypeParamBound::Lifetime(_))
            || ["Send", "Sync", "Debug"].iter().any(|name| is_bound(bound, name));
        if !allowed {
            let message = "an interface can extend only `Send`, `Sync` and `Debug`; \
                           copy the methods that callers need into it";
            errors.add(bound, message);
        }
    }
}

fn is_bound(bound: &TypeParamBound, name: &str) -> bool {
    matches!(bound, TypeParamBound::Trait(t) if t.path.segments.last().is_some_and(|s| s.ident == name))
}

fn add_bounds(item: &mut ItemTrait) {
    item.colon_token.get_or_insert_default();
    let needed: [(&str, TypeParamBound); 2] = [
        ("Send", parse_quote!(::core::marker::Send)),
        ("Sync", parse_quote!(::core::marker::Sync)),
    ];
    for (name, bound) in needed {
        if !item.supertraits.iter().any(|bound| is_bound(bound, name)) {
            item.supertraits.push(bound);
        }
    }
    if !item.supertraits.iter().any(|bound| matches!(bound, TypeParamBound::Lifetime(_))) {
        item.supertraits.push(parse_quote!('static));
    }
}
