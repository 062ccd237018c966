//! The expansion.
//!
//! ```text
//! #[idempotent(ttl = "1h", scope = user)]
//! async fn pay(user: User, Json(cart): Json<Cart>) -> R { body }
//!
//! fn pay(__arg0: User, __arg1: Guarded<Json<Cart>>) -> Running<impl Future<Output = R>> {
//!     __arg1.run(move |__exchange, __arg1| async move {
//!         let user = __arg0;
//!         let Json(cart) = __arg1;
//!         let __claim = __exchange.claim(Options::default().scope(&user).ttl(..));
//!         __claim.await;
//!         body
//!     })
//! }
//! ```
//!
//! In a middleware, `Guarded` wraps the parameter before `Next`. It is exported under a name that
//! tells a direct caller what to do.

use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{
    Attribute, Expr, ExprReference, FnArg, Ident, Meta, Pat, PatType, ReturnType, Type,
    parse_quote, parse_quote_spanned,
    spanned::Spanned,
    visit_mut::{self, VisitMut},
};

use crate::{
    check::{is_global, parts},
    handler::{Body, Handler},
    middleware,
    options::{OnCrash, Options, Time, ungrouped},
    resume,
};

/// A handler with no parameters gets one to wrap.
pub fn ensure_parameter(handler: &mut Handler) {
    if handler.sig.inputs.is_empty() {
        handler.sig.inputs.push(parse_quote!(_: ()));
    }
}

pub fn expand(options: &Options, mut handler: Handler) -> TokenStream {
    ensure_parameter(&mut handler);
    // Which parameter is last depends on the `cfg`, so there is one function for each answer.
    // With `resume`, the return type depends on every parameter.
    let count = handler.sig.inputs.len();
    let mut deciding = if options.resume().is_some() {
        0..count
    } else {
        count - 1..count
    };
    if let Some((at, condition)) = deciding.find_map(|at| Some((at, take_cfg(&mut handler, at)?))) {
        let mut without = handler.clone();
        let others = handler
            .sig
            .inputs
            .iter()
            .enumerate()
            .filter(|(index, _)| *index != at);
        without.sig.inputs = others.map(|(_, input)| input.clone()).collect();
        handler.attrs.push(parse_quote!(#[cfg(#condition)]));
        without.attrs.push(parse_quote!(#[cfg(not(#condition))]));
        return [handler, without]
            .into_iter()
            .map(|handler| expand(options, handler))
            .collect();
    }

    let is_middleware = middleware::is_middleware(&handler);
    let Handler {
        mut attrs,
        vis,
        mut sig,
        body,
    } = handler;
    let krate = options.krate();
    let private = quote!(#krate::__private);
    attrs.iter_mut().for_each(allow_unused_async);

    let mut parameters: Vec<_> = sig.inputs.iter_mut().filter_map(typed).collect();
    let bindings: TokenStream = parameters
        .iter_mut()
        .enumerate()
        .map(|(index, parameter)| rebind(index, parameter))
        .collect();
    let written: Vec<_> = parameters
        .iter()
        .enumerate()
        .map(|(index, p)| (argument(index), (*p.ty).clone()))
        .collect();
    let wrapped = parameters
        .len()
        .saturating_sub(if is_middleware { 2 } else { 1 });
    let last = argument(wrapped);
    if let Some(PatType { ty, .. }) = parameters.get_mut(wrapped) {
        let head = head(options, is_middleware, &private).into_iter();
        *ty = parse_quote!(#private::ToCallThisFn_AddTheOption_unguarded<#ty #(, #head)*>);
    }

    let output = match sig.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, output) => *output,
    };
    let mut hint = output.clone();
    InferImplTrait.visit_type_mut(&mut hint);
    sig.asyncness = None;

    let calls = option_calls(options, &krate);
    let mut claim = quote_spanned! {Span::mixed_site()=>
        let __claim = __exchange.claim(#private::Options::default() #calls);
        __claim.await;
    };
    if is_middleware {
        claim = quote_spanned!(Span::mixed_site()=> if !__exchange.has_options() { #claim });
    }
    let run = quote_spanned! {Span::mixed_site()=>
        #last.run(move |__exchange, #last| async move {
            #bindings
            #claim
            // Never taken. It tells `?` and coercions in the body what the return type is.
            if let ::core::option::Option::Some(__hint) = ::core::option::Option::None::<#hint> {
                return __hint;
            }
            // An arm drops the body's temporaries before the parameters, as an async fn does.
            match () { () => #body }
        })
    };
    let (by, statements) = options
        .resume()
        .map(|_| resume::saving(&written, &run, &private))
        .unzip();
    let by = by.into_iter();
    let statements = statements.unwrap_or(run);
    sig.output =
        parse_quote!(-> #private::Running<impl ::core::future::Future<Output = #output> #(, #by)*>);
    Handler {
        attrs,
        vis,
        sig,
        body: Body { statements, ..body },
    }
    .into_token_stream()
}

fn typed(input: &mut FnArg) -> Option<&mut PatType> {
    match input {
        FnArg::Typed(parameter) => Some(parameter),
        FnArg::Receiver(_) => None,
    }
}

fn argument(index: usize) -> Ident {
    format_ident!("__arg{index}", span = Span::mixed_site())
}

fn take_cfg(handler: &mut Handler, parameter: usize) -> Option<TokenStream> {
    let attrs = &mut typed(handler.sig.inputs.get_mut(parameter)?)?.attrs;
    let at = attrs.iter().position(|attr| attr.path().is_ident("cfg"))?;
    Some(attrs.remove(at).meta.require_list().ok()?.tokens.clone())
}

/// Renames a parameter, and returns the statements that bind its pattern inside the future.
fn rebind(index: usize, parameter: &mut PatType) -> TokenStream {
    let name = argument(index);
    let pattern = std::mem::replace(&mut *parameter.pat, parse_quote!(#name));
    let attrs = parameter.attrs.clone();
    parameter.attrs.retain(|attr| attr.path().is_ident("cfg"));

    // As in any async fn, what a pattern leaves unbound lives until the body ends.
    let cfgs = &parameter.attrs;
    let by_value =
        matches!(&pattern, Pat::Ident(name) if name.by_ref.is_none() && name.subpat.is_none());
    let hold =
        (!by_value).then(|| quote_spanned!(Span::mixed_site()=> #(#cfgs)* let mut #name = #name;));
    // Clippy allows `_guard` as a parameter, but not as a plain `let`.
    let value = match &pattern {
        Pat::Ident(guard) if guard.ident.to_string().starts_with('_') => {
            quote!(::core::convert::identity(#name))
        }
        _ => quote!(#name),
    };
    quote_spanned!(Span::mixed_site()=> #hold #(#attrs)* let #pattern = #value;)
}

/// The function is no longer `async`, so expecting this lint would be an unfulfilled expectation.
fn allow_unused_async(attr: &mut Attribute) {
    if let Meta::List(list) = &mut attr.meta
        && list.path.is_ident("expect")
        && list.tokens.to_string().contains("unused_async")
    {
        list.path = parse_quote!(allow);
    }
}

/// `None` stands for `Guarded`'s default.
fn head(options: &Options, is_middleware: bool, private: &TokenStream) -> Option<TokenStream> {
    let head = match (&options.key, &options.header) {
        (Some(_), _) => Some(quote!(#private::Expression)),
        (None, Some(name)) => {
            let words = name.as_bytes().chunks(16).map(|chunk| {
                let padded = std::array::from_fn(|at| chunk.get(at).copied().unwrap_or(0));
                Literal::u128_unsuffixed(u128::from_be_bytes(padded))
            });
            Some(quote!(#private::Header<#(#words),*>))
        }
        (None, None) => None,
    };
    let wrappers = [
        (options.fingerprint.is_some(), quote!(OwnFingerprint)),
        (options.optional, quote!(Optional)),
        (is_middleware, quote!(Middleware)),
        (options.resume().is_some(), quote!(Resumes)),
    ];
    wrappers
        .into_iter()
        .filter(|(is_given, _)| *is_given)
        .fold(head, |head, (_, wrapper)| {
            let head = head.unwrap_or_else(|| quote!(#private::DefaultHeader));
            Some(quote!(#private::#wrapper<#head>))
        })
}

/// One method call for each option that was given.
fn option_calls(options: &Options, krate: &syn::Path) -> TokenStream {
    let scopes = options.scope.clone().map(parts).unwrap_or_default();
    let scopes = scopes
        .into_iter()
        .filter(|part| !is_global(part))
        .map(borrowed);
    let [key, fingerprint] =
        [&options.key, &options.fingerprint].map(|expr| expr.clone().map(borrowed).into_iter());
    let [ttl, lease, wait] = [&options.ttl, &options.lease, &options.wait].map(Option::iter);
    let downstream_ttl = options.downstream_ttl.iter();
    let namespace = options.namespace.iter();
    let max_response = options.max_response.iter();
    let [cache, retry] = [&options.cache, &options.retry].map(|list| {
        list.iter().map(|ranges| {
            let ranges = ranges.iter().map(|(first, last)| quote!((#first, #last)));
            quote!(&[#(#ranges),*])
        })
    });
    let ignore_query = options
        .ignore_query
        .iter()
        .map(|names| quote!(&[#(#names),*]));
    let on_crash = options.on_crash.iter().map(|on_crash| match on_crash {
        OnCrash::Refuse => quote!(#krate::OnCrash::Refuse),
        OnCrash::Rerun | OnCrash::Resume(_) => quote!(#krate::OnCrash::Rerun),
    });
    let on_give_up = options.on_give_up.map(|_| quote!(.undo_on_give_up()));
    quote! {
        #(.scope(#scopes))* #(.key(#key))* #(.fingerprint(#fingerprint))* #(.namespace(#namespace))*
        #(.ttl(#ttl))* #(.lease(#lease))* #(.wait(#wait))* #(.downstream_ttl(#downstream_ttl))*
        #(.on_crash(#on_crash))* #on_give_up
        #(.ignore_query(#ignore_query))* #(.cache(#cache))* #(.retry(#retry))* #(.max_response(#max_response))*
    }
}

/// `(a, b.c)` becomes `&(&a, &b.c)`, which moves nothing. A type error points at the user's tokens.
fn borrowed(expr: Expr) -> Expr {
    let span = expr.span().resolved_at(Span::mixed_site());
    let expr = match ungrouped(expr) {
        Expr::Paren(inner) => return borrowed(*inner.expr),
        Expr::Tuple(mut tuple) => {
            tuple
                .elems
                .iter_mut()
                .for_each(|element| *element = borrowed(element.clone()));
            Expr::Tuple(tuple)
        }
        other => other,
    };
    let reference: ExprReference = parse_quote_spanned!(span=> &());
    Expr::Reference(ExprReference {
        expr: Box::new(expr),
        ..reference
    })
}

impl ToTokens for Time {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        match self {
            Self::Expression(expr) => expr.to_tokens(tokens),
            Self::Literal(duration) => {
                let secs = duration.as_secs();
                let nanos = duration.subsec_nanos();
                tokens.extend(quote!(::core::time::Duration::new(#secs, #nanos)));
            }
        }
    }
}

struct InferImplTrait;

impl VisitMut for InferImplTrait {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            // A macro may stand for an `impl Trait` too.
            Type::ImplTrait(_) | Type::Macro(_) => *ty = parse_quote!(_),
            _ => visit_mut::visit_type_mut(self, ty),
        }
    }
}
