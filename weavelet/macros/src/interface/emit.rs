//! The glue between a trait and the runtime: a description, a stub and a dispatcher.
//!
//! Each type's serde bounds are asked for in one constant, at the user's own tokens. Everything
//! else goes through that constant, so a type that cannot travel is one error and not five.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, ItemTrait, LitStr};

use super::method::{Arg, Method, Passing};

pub(super) fn glue(item: &ItemTrait, name: Option<&LitStr>, methods: &[Method]) -> TokenStream {
    let interface = &item.ident;
    let name = name.map_or_else(|| interface.unraw().to_string(), LitStr::value);
    let conditions = crate::attributes::conditions(&item.attrs);
    let methods: Vec<Glue<'_>> =
        methods.iter().enumerate().map(|(nth, method)| Glue { interface, method, nth }).collect();
    let each = |emit: fn(&Glue<'_>) -> TokenStream| -> Vec<TokenStream> {
        let conditional = |glue: &Glue<'_>| {
            let (conditions, tokens) = (&glue.method.conditions, emit(glue));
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
            let kind = ["Owned", "Borrowed", "Optional"][*passing as usize];
            let (kind, make) = (format_ident!("{kind}"), format_ident!("{}", kind.to_lowercase()));
            quote!(#(#conditions)* const #constant: __w::#kind<#data> = __w::#make::<#data>();)
        });
        let (constant, returns) = (self.returns(), &self.method.returns);
        quote! {
            #(#args)*
            #(#conditions)* const #constant: __w::Returns<#returns> = __w::returns::<#returns, _>();
        }
    }

    fn spec(&self) -> TokenStream {
        let Method { name, route, no_retry, timeout, .. } = self.method;
        let (name, signature, routed) =
            (name.unraw().to_string(), self.method.signature(), !route.is_empty());
        let args = self.args().map(|(arg, constant, _)| {
            let name = arg.name.unraw().to_string();
            quote!((#name, #constant.spec))
        });
        let micros = timeout.map_or(0, |timeout| timeout.as_micros() as u64);
        let returns = self.returns();
        quote! {
            __w::MethodSpec {
                name: #name,
                signature: #signature,
                args: &[#(#args),*],
                returns: #returns.spec,
                routed: #routed,
                no_retry: #no_retry,
                timeout: __w::timeout(#micros),
            }
        }
    }

    fn arm(&self) -> TokenStream {
        let (interface, name) = (self.interface, &self.method.name);
        let (index, returns) = (self.index(), self.returns());
        let reads =
            self.args().map(|(_, constant, value)| quote!(let #value = __args.read(&#constant)?;));
        let values = self.args().map(|(arg, _, value)| match arg.passing {
            Passing::Owned => quote!(#value),
            Passing::Borrowed => quote!(&*#value),
            Passing::Optional => quote!(#value.as_deref()),
        });
        quote! {
            _ if __index == #index => __w::Box::pin(async move {
                #(#reads)*
                __args.finish()?;
                let __result = #interface::#name(&*__this, #(#values),*).await;
                #returns.reply(&__result)
            }),
        }
    }

    fn stub(&self) -> TokenStream {
        let Method { name, returns: result, route, .. } = self.method;
        let (index, returns, local) = (self.index(), self.returns(), self.local_call());
        let parameters =
            self.args().map(|(Arg { written, .. }, _, value)| quote!(#value: #written));
        let write = |(arg, constant, value): (&Arg, Ident, Ident)| match arg.passing {
            Passing::Owned => quote!(|out| (#constant.write)(&#value, out)),
            _ => quote!(|out| (#constant.write)(#value, out)),
        };
        let writes = self.args().map(write);
        let keys = route.iter().filter_map(|&i| self.args().nth(i)).map(|arg| {
            let data = &arg.0.data;
            let write = write(arg);
            quote!(__request.key::<#data>(#write);)
        });
        quote! {
            async fn #name(&self, #(#parameters),*) -> #result {
                if __w::Stub::is_local(self) {
                    return #local;
                }
                // The block keeps the request out of the future, which each local call allocates.
                let __call = {
                    let mut __request = __w::Request::default();
                    #(#keys)*
                    #(__request.arg(#writes);)*
                    __w::Stub::remote(self, #index, &#returns, __request)
                };
                __call.await
            }
        }
    }

    fn local_call(&self) -> TokenStream {
        let (interface, name) = (self.interface, &self.method.name);
        let (index, returns) = (self.index(), self.returns());
        if !self.method.no_retry {
            let values = self.args().map(|(_, _, value)| value);
            return quote! {
                __w::Stub::local(self, #index, &#returns, ::core::pin::pin!(async move {
                    let __target = match __w::Stub::started(self) {
                        __w::Some(__target) => __target,
                        __w::None => __w::Stub::target(self).await?,
                    };
                    __w::Ok(#interface::#name(__target, #(#values),*).await)
                })).await
            };
        }
        // The call may outlive its caller, and so cannot borrow from it.
        let copies = self.args().map(|(Arg { passing, data, .. }, _, value)| match passing {
            Passing::Owned => quote!(),
            Passing::Borrowed => {
                quote_spanned!(data.span()=> let #value = __w::keep::<#data>(#value);)
            }
            Passing::Optional => {
                quote_spanned!(data.span()=> let #value = #value.map(__w::keep::<#data>);)
            }
        });
        let values = self.args().map(|(arg, _, value)| match arg.passing {
            Passing::Owned => quote!(#value),
            Passing::Borrowed => quote!(&*#value),
            Passing::Optional => quote!(#value.as_deref()),
        });
        quote! {{
            #(#copies)*
            let __stub = ::core::clone::Clone::clone(self);
            __w::Stub::detached(self, #index, &#returns, async move {
                __w::Ok(#interface::#name(__w::Stub::target(&__stub).await?, #(#values),*).await)
            }).await
        }}
    }
}
