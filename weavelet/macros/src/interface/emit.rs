//! The glue between a trait and the runtime: a description, a stub and a dispatcher.
//!
//! Each type's serde bounds are asked for in one constant, at the user's own tokens. Everything
//! else goes through that constant, so a type that cannot travel is one error and not five.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemTrait, LitStr, Type};

use super::method::{Arg, Method, Passing};

pub(super) fn glue(item: &ItemTrait, name: Option<&LitStr>, methods: &[Method]) -> TokenStream {
    let interface = &item.ident;
    let name = name.map_or_else(|| interface.unraw().to_string(), LitStr::value);
    let conditions = crate::attributes::conditions(&item.attrs);
    let methods: Vec<Glue<'_>> =
        methods.iter().enumerate().map(|(nth, method)| Glue { interface, method, nth }).collect();
    let each = |emit: fn(&Glue<'_>) -> TokenStream| -> Vec<TokenStream> {
        let conditional = |glue: &Glue<'_>| {
            let conditions = &glue.method.conditions;
            let tokens = emit(glue);
            quote!(#(#conditions)* #tokens)
        };
        methods.iter().map(conditional).collect()
    };
    let codecs = methods.iter().map(Glue::codecs);
    let (indices, specs) = (each(|g| g.variant()), each(|g| g.spec()));
    let (arms, stubs) = (each(|g| g.arm()), each(|g| g.stub()));
    quote! {
        #(#conditions)*
        #[allow(deprecated, unused_mut, unused_variables, dead_code, clippy::all, clippy::pedantic)]
        const _: () = {
            use ::weavelet::__private as __w;

            // Numbers the methods that are left after `#[cfg]`.
            enum __Index { #(#indices,)* }
            #(#codecs)*

            impl ::weavelet::Interface for dyn #interface {
                const SPEC: &'static __w::InterfaceSpec = &__w::InterfaceSpec {
                    module: ::core::module_path!(),
                    name: #name,
                    methods: &[#(#specs,)*],
                };

                fn from_stub(stub: __w::Stub<Self>) -> __w::Arc<Self> {
                    __w::Arc::new(stub)
                }

                fn dispatch(__this: __w::Arc<Self>, __index: usize, mut __args: __w::Args) -> __w::Dispatched {
                    match __index {
                        #(#arms)*
                        _ => __w::no_such_method(),
                    }
                }
            }

            #[::weavelet::async_trait]
            impl #interface for __w::Stub<dyn #interface> {
                #(#stubs)*
            }
        };
    }
}

struct Glue<'a> {
    interface: &'a Ident,
    method: &'a Method,
    nth: usize,
}

impl Glue<'_> {
    fn variant(&self) -> TokenStream {
        let variant = format_ident!("M{}", self.nth);
        quote!(#variant)
    }

    fn index(&self) -> TokenStream {
        let variant = self.variant();
        quote!(__Index::#variant as usize)
    }

    fn returns(&self) -> Ident {
        format_ident!("__RETURNS_{}", self.nth)
    }

    /// Each argument, with the name of its constant and of the variable that holds it.
    fn args(&self) -> impl Iterator<Item = (&Arg, Ident, Ident)> {
        self.method.args.iter().enumerate().map(|(i, arg)| {
            let value = Ident::new(&format!("__arg{i}"), Span::call_site());
            (arg, format_ident!("__ARG_{}_{i}", self.nth), value)
        })
    }

    fn codecs(&self) -> TokenStream {
        let conditions = &self.method.conditions;
        let args = self.args().map(|(Arg { data, passing, .. }, constant, _)| {
            let (kind, make) = match passing {
                Passing::Owned => (quote!(Owned), quote!(owned::<#data>)),
                Passing::Borrowed => (quote!(Borrowed), quote!(borrowed::<#data>)),
                Passing::Optional => (quote!(Optional), quote!(optional::<#data>)),
                Passing::Stream => (quote!(Owned), quote!(stream::<#data, _>)),
            };
            quote!(#(#conditions)* const #constant: __w::#kind<#data> = __w::#make();)
        });
        let constant = self.returns();
        let returns = &self.method.returns;
        quote! {
            #(#args)*
            #(#conditions)* const #constant: __w::Returns<#returns> = __w::returns::<#returns, _>();
        }
    }

    fn spec(&self) -> TokenStream {
        let Method { name, retry, no_retry, timeout, returns: result, .. } = self.method;
        let name = name.unraw().to_string();
        let signature = self.method.signature();
        let key = self.key();
        let takes_stream = self
            .stream()
            .map_or_else(|| quote!(false), |(constant, _)| quote!(#constant.spec.is_stream));
        let args = self.args().map(|(arg, constant, _)| {
            let name = arg.name.unraw().to_string();
            quote!((#name, #constant.spec))
        });
        let micros = timeout.map_or(0, |timeout| timeout.as_micros() as u64);
        let returns = self.returns();
        let means = self.means();
        quote! {
            __w::MethodSpec {
                name: #name,
                signature: #signature,
                args: &[#(#args),*],
                returns: #returns.spec,
                key: #key,
                takes_stream: #takes_stream,
                show: || {
                    #[allow(unused_imports)]
                    use __w::show::{ShowNothing as _, ShowResult as _, ShowStream as _};
                    (&&__w::show::Probe::<#result>::NEW).show()
                },
                means: #means,
                retry: #retry,
                no_retry: #no_retry,
                timeout: __w::timeout(#micros),
            }
        }
    }

    /// A function that tells, of each type in the signature, whether it has `PartialEq` and `Debug`.
    fn means(&self) -> TokenStream {
        let fill =
            |probe: TokenStream| quote!(__slot.fill((&&#probe).equality(), (&&#probe).picture()););
        let whole = |ty: &Type| fill(quote!(__w::means::Probe::<#ty>::NEW));
        let parts = |ty: &Type| {
            let fills = [quote!(__value), quote!(__item_error), quote!(__error)].map(fill);
            quote! {
                let (__value, __item_error, __error) = (&&&&__w::means::Probe::<#ty>::NEW).parts();
                #(#fills)*
            }
        };
        let args = self.method.args.iter().map(|Arg { data, passing, .. }| {
            if *passing == Passing::Stream { parts(data) } else { whole(data) }
        });
        let result = parts(&self.method.returns);
        quote! {
            |mut __slot| {
                #[allow(unused_imports)]
                use __w::means::traits::*;
                #(#args)*
                #result
            }
        }
    }

    /// The constant and the variable of the argument that is a stream.
    fn stream(&self) -> Option<(Ident, Ident)> {
        let (_, constant, value) = self.args().find(|(arg, ..)| arg.passing == Passing::Stream)?;
        Some((constant, value))
    }

    /// Reads each argument from `__args` into its variable.
    fn reads(&self) -> impl Iterator<Item = TokenStream> {
        self.args().map(|(_, constant, value)| quote!(let #value = __args.read(&#constant)?;))
    }

    /// Each variable that owns an argument, in the form that the method takes.
    fn lent(&self) -> impl Iterator<Item = TokenStream> {
        self.args().map(|(arg, _, value)| match arg.passing {
            Passing::Owned | Passing::Stream => quote!(#value),
            Passing::Borrowed => quote!(&*#value),
            Passing::Optional => quote!(#value.as_deref()),
        })
    }

    /// For each argument, a closure that writes it.
    fn writers(&self) -> impl Iterator<Item = TokenStream> {
        self.args().map(|(arg, constant, value)| match arg.passing {
            Passing::Owned | Passing::Stream => quote!(|out| (#constant.write)(&#value, out)),
            Passing::Borrowed | Passing::Optional => quote!(|out| (#constant.write)(#value, out)),
        })
    }

    /// Adds the routing key to `__request`.
    fn add_key(&self) -> TokenStream {
        if let Some(function) = &self.method.route_function {
            let values: Vec<_> = self.args().collect();
            let lent = self.method.route.iter().map(|&index| match &values[index] {
                (Arg { passing: Passing::Owned, .. }, _, value) => quote!(&#value),
                (_, _, value) => quote!(#value),
            });
            let key = quote_spanned!(function.span()=> #function(#(#lent),*));
            return quote!(__request.computed_key(#key););
        }
        let parts = self.method.route.iter().map(|&index| {
            let data = &self.method.args[index].data;
            let write = self.writers().nth(index);
            quote!(__request.key::<#data>(#write);)
        });
        parts.collect()
    }

    fn key(&self) -> TokenStream {
        if self.method.route.is_empty() {
            return quote!(__w::None);
        }
        let reads = self.reads();
        let lent = self.lent();
        let add_key = self.add_key();
        let values = self.args().map(|(_, _, value)| value);
        quote! {
            __w::Some(|mut __args| {
                #(#reads)*
                #(let #values = #lent;)*
                let mut __request = __w::Request::default();
                #add_key
                __w::Ok(__request.routing_key())
            })
        }
    }

    fn arm(&self) -> TokenStream {
        let interface = self.interface;
        let name = &self.method.name;
        let index = self.index();
        let returns = self.returns();
        let reads = self.reads();
        let values = self.lent();
        quote! {
            _ if __index == #index => __w::Box::pin(async move {
                #(#reads)*
                __args.finish()?;
                let __result = #interface::#name(&*__this, #(#values),*).await;
                #returns.reply(__result, &__args)
            }),
        }
    }

    fn stub(&self) -> TokenStream {
        let Method { name, returns: result, .. } = self.method;
        let index = self.index();
        let returns = self.returns();
        let mut local = self.local_call();
        let parameters =
            self.args().map(|(Arg { written, .. }, _, value)| quote!(#value: #written));
        let add_key = self.add_key();
        let mut send_stream = quote!();
        let add_args = self.writers().map(|writer| quote!(__request.arg(#writer);));
        if let Some((constant, value)) = self.stream() {
            let stream = quote!((&#constant, #value));
            local = quote! {
                __w::Stub::with_stream(self, #index, &#returns, #stream, move |#value| async move { #local }).await
            };
            send_stream = quote!(__w::Stub::send_stream(self, #index, #stream, &mut __request););
        }
        quote! {
            async fn #name(&self, #(#parameters),*) -> #result {
                if __w::Stub::is_local(self) {
                    return #local;
                }
                // The block keeps the request out of the future, which each local call allocates.
                let __call = {
                    let mut __request = __w::Stub::request(self, #index);
                    #add_key
                    #(#add_args)*
                    #send_stream
                    __w::Stub::remote(self, #index, &#returns, __request)
                };
                __call.await
            }
        }
    }

    fn local_call(&self) -> TokenStream {
        let interface = self.interface;
        let name = &self.method.name;
        let index = self.index();
        let returns = self.returns();
        let writers = self.writers();
        let show = quote! {
            let __shown = __w::Stub::show(self, #index, |__request| { #(__request.arg(#writers);)* });
        };
        if !self.method.no_retry {
            let values = self.args().map(|(_, _, value)| value);
            return quote! {{
                #show
                __w::Stub::local(self, #index, &#returns, &__shown, ::core::pin::pin!(async move {
                    let __target = match __w::Stub::started(self) {
                        __w::Some(__target) => __target,
                        __w::None => __w::Stub::target(self).await?,
                    };
                    __w::Ok(#interface::#name(__target, #(#values),*).await)
                })).await
            }};
        }
        // The call may outlive its caller, and so cannot borrow from it.
        let copies = self.args().map(|(Arg { passing, data, .. }, _, value)| match passing {
            Passing::Owned | Passing::Stream => quote!(),
            Passing::Borrowed => {
                quote_spanned!(data.span()=> let #value = __w::keep::<#data>(#value);)
            }
            Passing::Optional => {
                quote_spanned!(data.span()=> let #value = #value.map(__w::keep::<#data>);)
            }
        });
        let values = self.lent();
        quote! {{
            #show
            #(#copies)*
            let __stub = ::core::clone::Clone::clone(self);
            __w::Stub::detached(self, #index, &#returns, &__shown, async move {
                __w::Ok(#interface::#name(__w::Stub::target(&__stub).await?, #(#values),*).await)
            }).await
        }}
    }
}
