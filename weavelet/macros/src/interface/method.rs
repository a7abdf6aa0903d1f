//! One method of an interface, parsed and checked.

use std::time::Duration;

use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::visit::Visit;
use syn::{
    Attribute, FnArg, GenericArgument, Ident, LitStr, Pat, PatType, PathArguments, ReceiverKind,
    ReturnType, Signature, Token, TraitItemFn, Type,
};

use super::signature::show;
use crate::attributes;
use crate::errors::Errors;

pub(super) struct Method {
    pub(super) conditions: Vec<Attribute>,
    pub(super) name: Ident,
    pub(super) args: Vec<Arg>,
    pub(super) returns: Type,
    /// The indices of the arguments that choose the replica.
    pub(super) route: Vec<usize>,
    /// What makes the key of those.
    pub(super) route_function: Option<syn::Path>,
    pub(super) retry: bool,
    pub(super) no_retry: bool,
    pub(super) timeout: Option<Duration>,
}

pub(super) struct Arg {
    pub(super) name: Ident,
    pub(super) written: Type,
    pub(super) passing: Passing,
    /// `written`, less what `passing` stands for.
    pub(super) data: Type,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Passing {
    /// `T`
    Owned,
    /// `&T`
    Borrowed,
    /// `Option<&T>`
    Optional,
    /// `Streaming<T>`
    Stream,
}

impl Method {
    /// Also strips `#[weavelet(…)]` from the item.
    pub(super) fn parse(item: &mut TraitItemFn, errors: &mut Errors) -> Option<Self> {
        let known = errors.count();
        let mut keys = Vec::new();
        let mut no_retry = false;
        let mut timeout = None;
        let mut route_function = None;
        let mut retry = None;
        attributes::take(&mut item.attrs, errors, |option| {
            if option.path.is_ident("route") {
                (route_function, keys) = parse_route(option.value()?)?;
            } else if option.path.is_ident("retry") {
                retry = Some(option.path.clone());
            } else if option.path.is_ident("no_retry") {
                no_retry = true;
            } else if option.path.is_ident("timeout") {
                timeout = Some(parse_timeout(&option.value()?.parse()?)?);
            } else {
                return Err(option.error(
                    "expected `route = ARGUMENT`, `retry`, `no_retry` or `timeout = \"5s\"`",
                ));
            }
            Ok(())
        });

        if let Some(retry) = retry.as_ref().filter(|_| no_retry) {
            errors.add(
                retry,
                "a method has `retry` if it may run twice, or `no_retry`, but not both",
            );
        }

        let signature = &item.sig;
        check_form(signature, errors);
        let typed = signature.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let args: Vec<Arg> = typed.filter_map(|typed| Arg::parse(typed, errors)).collect();
        for second in args.iter().filter(|arg| arg.passing == Passing::Stream).skip(1) {
            errors.add(
                &second.written,
                "a method takes at most one stream; merge them into a stream of an enum",
            );
        }
        let mut route = Vec::new();
        for key in &keys {
            match args.iter().position(|arg| arg.name == *key) {
                Some(index) if args[index].passing == Passing::Stream => {
                    errors
                        .add(key, "calls cannot be routed by a stream; route by another argument");
                }
                Some(index) => route.push(index),
                None => errors
                    .add(key, format!("`{}` has no argument `{key}` to route by", signature.ident)),
            }
        }
        let ReturnType::Type(_, returns) = &signature.output else {
            errors.add(&signature.ident, "any call can fail; add `-> weavelet::Result<()>`");
            return None;
        };
        OwnedOnly(errors).visit_type(returns);
        (errors.count() == known).then(|| Self {
            conditions: attributes::conditions(&item.attrs),
            name: signature.ident.clone(),
            args,
            returns: (**returns).clone(),
            route,
            route_function,
            retry: retry.is_some(),
            no_retry,
            timeout,
        })
    }

    /// As written, without `&self`.
    pub(super) fn signature(&self) -> String {
        let arg = |arg: &Arg| format!("{}: {}", arg.name.unraw(), show(&arg.written));
        let args: Vec<String> = self.args.iter().map(arg).collect();
        format!("{}({}) -> {}", self.name.unraw(), args.join(", "), show(&self.returns))
    }
}

/// The function, if there is one, and the arguments.
fn parse_route(input: syn::parse::ParseStream<'_>) -> syn::Result<(Option<syn::Path>, Vec<Ident>)> {
    const FORM: &str =
        "write `route = key`, `route = (first, second)` or `route = function(argument)`";
    let path = (!input.peek(syn::token::Paren)).then(|| input.parse::<syn::Path>()).transpose();
    let path = path.map_err(|error| syn::Error::new(error.span(), FORM))?;
    if let Some(path) = path.as_ref().filter(|_| !input.peek(syn::token::Paren)) {
        let key = path.get_ident().ok_or_else(|| syn::Error::new_spanned(path, FORM))?;
        return Ok((None, vec![key.clone()]));
    }
    let inner;
    let parens = syn::parenthesized!(inner in input);
    let keys = Punctuated::<Ident, Token![,]>::parse_terminated(&inner).ok();
    let keys = keys.filter(|keys| !keys.is_empty()).map(|keys| (path, keys.into_iter().collect()));
    keys.ok_or_else(|| syn::Error::new(parens.span.join(), FORM))
}

fn parse_timeout(text: &LitStr) -> syn::Result<Duration> {
    let sane = Duration::from_micros(1)..=Duration::from_secs(365 * 24 * 3600);
    let parsed = humantime::parse_duration(&text.value().to_lowercase()).ok();
    parsed.filter(|timeout| sane.contains(timeout)).ok_or_else(|| {
        syn::Error::new(text.span(), "write a time of up to a year, such as \"500ms\" or \"5s\"")
    })
}

fn check_form(signature: &Signature, errors: &mut Errors) {
    let name = &signature.ident;
    if signature.asyncness.is_none() {
        errors.add(name, format!("a call may cross the network; write `async fn {name}`"));
    }
    if !signature.generics.params.is_empty() {
        let message = "a method cannot be generic; name concrete types, and leave lifetimes out";
        errors.add(&signature.generics, message);
    }
    match signature.receiver() {
        Some(receiver) if matches!(receiver.kind, ReceiverKind::Reference(_, _, None)) => {}
        Some(receiver) => errors.add(
            receiver,
            "calls run at the same time; take `&self`, and keep what changes in a `Mutex`",
        ),
        None => errors.add(name, "a method of an interface takes `&self` first"),
    }
}

impl Arg {
    fn parse(typed: &PatType, errors: &mut Errors) -> Option<Self> {
        let Pat::Ident(pattern) = &*typed.pat else {
            errors.add(&typed.pat, "arguments travel by name; write `name: Type`");
            return None;
        };
        let written = bare(&typed.ty);
        let (passing, reference) = match (written, option_of(written)) {
            (Type::Reference(reference), _) => (Passing::Borrowed, Some(reference)),
            (_, Some(Type::Reference(reference))) => (Passing::Optional, Some(reference)),
            _ if is_streaming(written) => (Passing::Stream, None),
            _ => (Passing::Owned, None),
        };
        if let Some(reference) = reference {
            if reference.mutability.is_some() && is_streaming(&reference.elem) {
                errors.add(reference, "a stream cannot be borrowed; pass it by value");
            } else if reference.mutability.is_some() {
                let message = "a remote caller would not see the change; return the new value";
                errors.add(reference, message);
            } else if reference.lifetime.as_ref().is_some_and(|lifetime| lifetime.ident == "static")
            {
                errors
                    .add(reference, "what came over the network is not `'static`; leave that out");
            }
        }
        let data = reference.map_or(written, |reference| &reference.elem);
        OwnedOnly(errors).visit_type(data);
        Some(Self {
            name: pattern.ident.clone(),
            written: written.clone(),
            passing,
            data: data.clone(),
        })
    }
}

/// Sees through the invisible group around a `$type:ty`.
fn bare(ty: &Type) -> &Type {
    if let Type::Group(group) = ty { bare(&group.elem) } else { ty }
}

fn is_streaming(ty: &Type) -> bool {
    let Type::Path(path) = bare(ty) else { return false };
    path.path
        .segments
        .last()
        .is_some_and(|last| last.ident == "Streaming" && !last.arguments.is_none())
}

/// Whether this is one of the usual ways to write a stream.
fn is_other_stream(ty: &Type) -> bool {
    let is_named = |path: &syn::Path, names: &[&str]| {
        path.segments.last().is_some_and(|last| names.iter().any(|name| last.ident == name))
    };
    let bounds = match ty {
        Type::Path(path) => {
            return is_named(&path.path, &["BoxStream", "LocalBoxStream", "ReceiverStream"]);
        }
        Type::ImplTrait(ty) => &ty.bounds,
        Type::TraitObject(ty) => &ty.bounds,
        _ => return false,
    };
    bounds.iter().any(|bound| {
        matches!(bound, syn::TypeParamBound::Trait(bound) if is_named(&bound.path, &["Stream", "TryStream"]))
    })
}

fn option_of(ty: &Type) -> Option<&Type> {
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last().filter(|last| last.ident == "Option")?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    match arguments.args.first()? {
        GenericArgument::Type(inner) => Some(bare(inner)),
        _ => None,
    }
}

/// Reports whatever keeps a type from being built out of bytes.
struct OwnedOnly<'a>(&'a mut Errors);

impl Visit<'_> for OwnedOnly<'_> {
    fn visit_type(&mut self, ty: &Type) {
        if is_other_stream(ty) {
            let message = "write a stream as `weavelet::Streaming<T>`, where `T` is the type of an item; \
                           `Streaming::new(stream)` makes one from any stream of `Result<T>`";
            return self.0.add(ty, message);
        }
        syn::visit::visit_type(self, ty);
    }

    fn visit_type_reference(&mut self, reference: &syn::TypeReference) {
        let message = "only a whole argument can be borrowed, as `&T` or `Option<&T>`; \
                       use an owned type here, such as `String` or `Vec<T>`";
        self.0.add(reference, message);
    }

    fn visit_lifetime(&mut self, lifetime: &syn::Lifetime) {
        if lifetime.ident != "static" {
            self.0.add(lifetime, "this type borrows; use one that owns its data");
        }
    }

    fn visit_type_impl_trait(&mut self, ty: &syn::TypeImplTrait) {
        self.0.add(ty, "the other node must know the type; name a concrete one");
    }
}
