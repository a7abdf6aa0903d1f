//! `run`, `health` and `stop`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ImplItemFn, ReceiverKind, ReturnType};

use crate::errors::Errors;

/// The hook as an `Option` of a function.
pub(super) fn glue(function: Option<&mut ImplItemFn>, errors: &mut Errors) -> TokenStream {
    let Some(ImplItemFn { sig: signature, .. }) = function else { return quote!(__w::None) };
    let name = &signature.ident;
    let is_run = name == "run";
    let takes_shutdown = is_run && signature.inputs.len() > 1;
    let this = signature.receiver().and_then(|receiver| match receiver.kind {
        ReceiverKind::Reference(_, _, None) => Some(quote!(&__this)),
        ReceiverKind::Typed(..) => Some(quote!(__this)),
        _ => None,
    });
    let fits = signature.asyncness.is_some()
        && signature.inputs.len() == 1 + usize::from(takes_shutdown)
        && signature.generics.params.is_empty()
        && matches!(signature.output, ReturnType::Type(..));
    if this.is_none() || !fits {
        let more = if is_run { ", shutdown: Shutdown" } else { "" };
        errors.add(name, format!("write `async fn {name}(&self{more}) -> weavelet::Result<()>`"));
    }
    let given = is_run.then(|| quote_spanned!(signature.inputs.span()=> , __shutdown));
    let shutdown = takes_shutdown.then(|| quote_spanned!(signature.inputs.span()=> , __shutdown));
    let call = quote_spanned!(signature.output.span()=> __w::hook_result(Self::#name(#this #shutdown).await));
    quote!(__w::Some(|__this #given| __w::Box::pin(async move { #call })))
}
