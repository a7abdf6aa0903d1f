//! `start`, whose parameters are a component's dependencies.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{FnArg, ImplItemFn, LitStr, Pat, ReturnType};

use crate::attributes;
use crate::errors::Errors;

const FORM: &str = "write `async fn start(DEPENDENCIES) -> weavelet::Result<Self>`";

/// The fields `needs` and `start` of the hooks. Also strips `#[weavelet(…)]` from the parameters.
pub(super) fn glue(
    function: Option<&mut ImplItemFn>,
    ty: Span,
    errors: &mut Errors,
) -> TokenStream {
    let Some(function) = function else {
        return quote_spanned!(ty=> needs: ::std::vec![], start: __w::start_by_default::<Self>);
    };
    let signature = &mut function.sig;
    let is_plain = signature.generics.params.is_empty() && signature.receiver().is_none();
    if signature.asyncness.is_none() || !is_plain || matches!(signature.output, ReturnType::Default)
    {
        errors.add(&signature.ident, FORM);
    }
    let mut needs = Vec::new();
    let mut values = Vec::new();
    for input in &mut signature.inputs {
        let FnArg::Typed(parameter) = input else { continue };
        let (mut given, mut cron): (Option<LitStr>, Option<LitStr>) = (None, None);
        let mut retry = false;
        attributes::take(&mut parameter.attrs, errors, |option| {
            if option.path.is_ident("retry") {
                retry = true;
                return Ok(());
            }
            let slot = if option.path.is_ident("name") {
                &mut given
            } else if option.path.is_ident("cron") {
                &mut cron
            } else {
                return Err(option.error("expected `name = \"…\"`, of a listener or an instance, or `cron = \"…\"` or `retry`, of a schedule"));
            };
            *slot = Some(option.value()?.parse()?);
            Ok(())
        });
        let own = match &*parameter.pat {
            Pat::Ident(pattern) => pattern.ident.unraw().to_string(),
            _ => String::new(),
        };
        let own = own.trim_start_matches('_');
        let [given, cron] = [given, cron]
            .map(|text| text.map_or_else(|| quote!(__w::None), |text| quote!(__w::Some(#text))));
        let ty = &parameter.ty;
        let conditions = attributes::conditions(&parameter.attrs);
        needs.push(quote!(#(#conditions)* __w::need::<#ty>(#own, #given, #cron, #retry)));
        values.push(quote!(#(#conditions)* __supply.take::<#ty>()?));
    }
    let call =
        quote_spanned!(signature.output.span()=> __w::hook_result(Self::start(#(#values),*).await));
    quote! {
        needs: ::std::vec::Vec::from([#(#needs),*]),
        start: |#[allow(unused_mut)] mut __supply| __w::Box::pin(async move { #call })
    }
}
