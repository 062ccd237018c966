//! Other attributes on the same function.
//!
//! `#[instrument]`, `#[debug_handler]` and `#[utoipa::path]` read the signature, so they must see
//! it as it was written. When one is below ours, ours moves below it and expands afterwards.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use quote::quote;
use syn::{Attribute, Ident, Meta, parse_quote};

use crate::{
    expand::ensure_parameter,
    handler::Handler,
    options::{MOVED, Options},
};

const INERT: [&str; 15] = [
    "allow",
    "cfg",
    "clippy",
    "cold",
    "deny",
    "deprecated",
    "diagnostic",
    "doc",
    "expect",
    "forbid",
    "inline",
    "must_use",
    "rustfmt",
    "track_caller",
    "warn",
];

pub fn is_inert(attr: &Attribute) -> bool {
    attr.path()
        .segments
        .first()
        .is_some_and(|first| INERT.iter().any(|name| first.ident == name))
}

pub fn go_first(options: &Options, handler: &Handler) -> bool {
    !options.moved && !handler.attrs.iter().all(is_inert)
}

pub fn step_below(options: &Options, args: &TokenStream, mut handler: Handler) -> TokenStream {
    if cfg!(feature = "utoipa") {
        handler
            .attrs
            .iter_mut()
            .for_each(|attr| describe_to_utoipa(options, attr));
    }
    ensure_parameter(&mut handler);
    let krate = options.krate();
    let moved = Ident::new(MOVED, Span::call_site());
    handler
        .attrs
        .push(parse_quote!(#[#krate::idempotent(#moved, #args)]));
    quote!(#handler)
}

/// `#[utoipa::path(.., responses(A))]` becomes
/// `#[utoipa::path(.., responses(Rejections, A), params(key))]`.
fn describe_to_utoipa(options: &Options, attr: &mut Attribute) {
    let Meta::List(list) = &mut attr.meta else {
        return;
    };
    let names: Vec<_> = list
        .path
        .segments
        .iter()
        .map(|segment| segment.ident.to_string())
        .collect();
    if names != ["utoipa", "path"] {
        return;
    }
    let krate = options.krate();
    // First in the list, so that the handler's own description of a status wins.
    prepend(
        &mut list.tokens,
        "responses",
        &quote!(#krate::openapi::Rejections),
    );

    let name = options.header.as_deref().unwrap_or("Idempotency-Key");
    let declared = list
        .tokens
        .to_string()
        .to_lowercase()
        .contains(&format!("\"{}\"", name.to_lowercase()));
    if options.key.is_none() && !declared {
        let kind = if options.optional {
            quote!(Option<String>)
        } else {
            quote!(String)
        };
        let description = "Unique to one intent, and the same in each retry of it.";
        let parameter =
            quote!((#name = #kind, Header, nullable = false, description = #description));
        prepend(&mut list.tokens, "params", &parameter);
    }
}

/// Puts `item` first in the argument `list(..)`, which is added if it is missing.
fn prepend(args: &mut TokenStream, list: &str, item: &TokenStream) {
    let mut tokens: Vec<_> = std::mem::take(args).into_iter().collect();
    let name = tokens
        .iter()
        .position(|token| matches!(token, TokenTree::Ident(name) if name == list));
    if let Some(TokenTree::Group(group)) = name.and_then(|at| tokens.get_mut(at + 1)) {
        let rest = group.stream();
        *group = Group::new(Delimiter::Parenthesis, quote!(#item, #rest));
    } else {
        let list = Ident::new(list, Span::call_site());
        tokens.splice(..0, quote!(#list(#item),));
    }
    args.extend(tokens);
}
