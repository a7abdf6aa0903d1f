//! `#[weavelet::component]`.

mod hooks;
mod start;

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Ident, ImplItem, ImplItemFn, ItemImpl, Path, Token};

use crate::errors::{Errors, misplaced};

const FORM: &str =
    "name the interface: `#[weavelet::component(Trait)]`, or `(Main)` for the entry point";

struct Options {
    interface: Path,
    singleton: bool,
    failover: bool,
    lazy: bool,
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        input.parse::<Option<Token![dyn]>>()?;
        let interface = input.parse().map_err(|error| syn::Error::new(error.span(), FORM))?;
        let mut options = Self { interface, singleton: false, failover: false, lazy: false };
        let mut failover = None;
        while input.parse::<Option<Token![,]>>()?.is_some() && !input.is_empty() {
            match input.parse::<Ident>()? {
                option if option == "singleton" => options.singleton = true,
                option if option == "failover" => failover = Some(option),
                option if option == "lazy" => options.lazy = true,
                option => {
                    let message = "a component has one interface, then `singleton`, `failover` or `lazy` at will";
                    return Err(syn::Error::new(option.span(), message));
                }
            }
        }
        match failover {
            Some(option) if !options.singleton || options.lazy => {
                let message = "`failover` is for a singleton that is not lazy: write `(Trait, singleton, failover)`";
                Err(syn::Error::new(option.span(), message))
            }
            _ => Ok(Self { failover: failover.is_some(), ..options }),
        }
    }
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let block = syn::parse2::<ItemImpl>(item.clone()).ok().filter(|block| block.trait_.is_none());
    let Some(mut block) = block else {
        let message =
            "`#[weavelet::component]` belongs on the `impl Type { … }` that holds `start`";
        return misplaced(item, message);
    };
    let mut errors = Errors::default();
    let options = errors.note(syn::parse2::<Options>(options));
    let span = block.self_ty.span();
    let start = start::glue(function(&mut block, "start"), span, &mut errors);
    let [run, health, stop] =
        ["run", "health", "stop"].map(|name| hooks::glue(function(&mut block, name), &mut errors));
    let Some(Options { interface, singleton, failover, lazy }) =
        options.filter(|_| errors.count() == 0)
    else {
        return quote!(#errors #block);
    };

    let ty = &block.self_ty;
    let (generics, _, bounds) = block.generics.split_for_impl();
    let is_main = matches!(quote!(#interface).to_string().as_str(), "Main" | "weavelet :: Main");
    let interface = if is_main { quote!(::weavelet::Main) } else { quote!(#interface) };
    let main = is_main.then(|| quote!(impl #generics ::weavelet::Main for #ty #bounds {}));
    let upcast = quote_spanned!(interface.span()=> |this| this);
    let conditions = crate::attributes::conditions(&block.attrs);
    quote! {
        #block
        #(#conditions)*
        const _: () = {
            use ::weavelet::__private as __w;
            #main
            impl #generics ::weavelet::Component for #ty #bounds {
                type Interface = dyn #interface;

                fn hooks() -> __w::Hooks<Self> {
                    __w::Hooks {
                        module: ::core::module_path!(),
                        singleton: #singleton,
                        failover: #failover,
                        lazy: #lazy,
                        upcast: #upcast,
                        #start,
                        run: #run,
                        health: #health,
                        stop: #stop,
                    }
                }
            }
        };
    }
}

fn function<'a>(block: &'a mut ItemImpl, name: &str) -> Option<&'a mut ImplItemFn> {
    block.items.iter_mut().find_map(|item| match item {
        ImplItem::Fn(function) if function.sig.ident == name => Some(function),
        _ => None,
    })
}
