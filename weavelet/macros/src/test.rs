//! `#[weavelet::test]`.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::parse::{Parse, ParseStream};
use syn::{Expr, Ident, ItemFn, Token};

use crate::errors::misplaced;

const FORM: &str = "write `#[weavelet::test(app)] async fn name(test: Test)`, \
                    where `app` is a function that returns the `App`";
const RUNNERS: [(&str, &str); 3] = [("local", "Local"), ("rpc", "Rpc"), ("multi", "Multi")];

struct Options {
    app: Expr,
    /// Empty for all.
    runners: Vec<Ident>,
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let app = input.parse().map_err(|error| syn::Error::new(error.span(), FORM))?;
        let mut runners = Vec::new();
        while input.parse::<Option<Token![,]>>()?.is_some() && !input.is_empty() {
            let runner: Ident = input.parse()?;
            if !RUNNERS.iter().any(|(name, _)| runner == name) {
                return Err(syn::Error::new(
                    runner.span(),
                    "the runners are `local`, `rpc` and `multi`",
                ));
            }
            runners.push(runner);
        }
        Ok(Self { app, runners })
    }
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let fits = |body: &ItemFn| body.sig.asyncness.is_some() && body.sig.inputs.len() == 1;
    let Some(mut body) = syn::parse2::<ItemFn>(item.clone()).ok().filter(fits) else {
        return misplaced(item, FORM);
    };
    let Options { app, runners } = match syn::parse2(options) {
        Ok(options) => options,
        Err(error) => return error.to_compile_error(),
    };
    let is_harness =
        |a: &mut syn::Attribute| a.path().is_ident("ignore") || a.path().is_ident("should_panic");
    let harness: Vec<_> = body.attrs.extract_if(.., is_harness).collect();
    let name = &body.sig.ident;
    let output = &body.sig.output;
    let chosen = RUNNERS
        .iter()
        .filter(|(runner, _)| runners.is_empty() || runners.iter().any(|r| r == runner));
    let tests = chosen.map(|(test, runner)| {
        let function = format_ident!("{test}");
        let runner = format_ident!("{runner}");
        quote! {
            #[::core::prelude::v1::test]
            #(#harness)*
            fn #function() #output {
                ::weavelet::__private::run_test(
                    ::weavelet::testing::Runner::#runner,
                    ::core::concat!(::core::module_path!(), "::", #test),
                    #app,
                    super::#name,
                )
            }
        }
    });
    quote! {
        #[cfg(test)]
        #body

        #[cfg(test)]
        mod #name {
            #[allow(unused_imports)]
            use super::*;
            #(#tests)*
        }
    }
}
