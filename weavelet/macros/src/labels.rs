//! `#[derive(Labels)]` and `#[derive(LabelValue)]`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Attribute, Fields, ItemEnum, ItemStruct, LitStr};

use crate::attributes;
use crate::errors::{Errors, misplaced};

pub(crate) fn expand_labels(item: TokenStream) -> TokenStream {
    let item = syn::parse2::<ItemStruct>(item).ok();
    let Some(mut item) = item.filter(|item| matches!(item.fields, Fields::Named(_))) else {
        return misplaced(quote!(), "labels are a struct with named fields");
    };
    let mut errors = Errors::default();
    let mut names = Vec::new();
    let mut values = Vec::new();
    for field in &mut item.fields {
        let Some(ident) = &field.ident else { continue };
        let name =
            renamed(&mut field.attrs, &mut errors).unwrap_or_else(|| ident.unraw().to_string());
        let is_legal = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && name.starts_with(|c: char| !c.is_ascii_digit());
        if !is_legal || name.starts_with("__") || name == "le" || names.contains(&name) {
            let message = format!(
                "`{name}` is taken, or is not a name that Prometheus allows; \
                 add `#[weavelet(name = \"other_name\")]`"
            );
            errors.add(ident, message);
        }
        names.push(name);
        values.push(
            quote_spanned!(field.ty.span()=> ::weavelet::metrics::LabelValue::text(&self.#ident)),
        );
    }
    let ty = &item.ident;
    let (generics, parameters, bounds) = item.generics.split_for_impl();
    quote! {
        #errors
        impl #generics ::weavelet::metrics::Labels for #ty #parameters #bounds {
            const NAMES: &'static [&'static str] = &[#(#names),*];

            fn values(&self, each: &mut dyn ::core::ops::FnMut(&str)) {
                #(each(&#values);)*
            }
        }
    }
}

pub(crate) fn expand_value(item: TokenStream) -> TokenStream {
    let Ok(mut item) = syn::parse2::<ItemEnum>(item) else {
        return misplaced(
            quote!(),
            "`LabelValue` is derived for an enum; for a struct, derive `Labels`",
        );
    };
    let mut errors = Errors::default();
    let mut arms = Vec::new();
    for variant in &mut item.variants {
        if !variant.fields.is_empty() {
            errors.add(
                &variant.fields,
                "a label's value is the variant's name alone; remove the fields",
            );
        }
        let ident = &variant.ident;
        let name = renamed(&mut variant.attrs, &mut errors);
        let name = name.unwrap_or_else(|| snake_case(&ident.unraw().to_string()));
        arms.push(quote!(Self::#ident { .. } => #name));
    }
    let ty = &item.ident;
    quote! {
        #errors
        impl ::weavelet::metrics::LabelValue for #ty {
            fn text(&self) -> ::std::borrow::Cow<'_, str> {
                ::std::borrow::Cow::Borrowed(match *self { #(#arms),* })
            }
        }
    }
}

fn renamed(attributes: &mut Vec<Attribute>, errors: &mut Errors) -> Option<String> {
    let mut name = None;
    attributes::take(attributes, errors, |option| {
        if !option.path.is_ident("name") {
            return Err(option.error("the only option is `name = \"…\"`"));
        }
        name = Some(option.value()?.parse::<LitStr>()?.value());
        Ok(())
    });
    name
}

fn snake_case(name: &str) -> String {
    let mut out = String::new();
    for (before, c) in std::iter::once('_').chain(name.chars()).zip(name.chars()) {
        if c.is_uppercase() && (before.is_lowercase() || before.is_ascii_digit()) {
            out.push('_');
        }
        out.extend(c.to_lowercase());
    }
    out
}
