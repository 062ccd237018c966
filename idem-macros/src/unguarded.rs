//! `unguarded = name`: the function once more, as it was written.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Attribute, Ident, Meta, ext::IdentExt, parse_quote};

use crate::{handler::Handler, neighbours::is_inert};

/// Nothing if the name is the handler's own, which is reported elsewhere.
pub fn copy(name: Ident, handler: &Handler) -> TokenStream {
    if name.unraw() == handler.sig.ident.unraw() {
        return TokenStream::new();
    }
    let mut copy = handler.clone().into_fallback();
    // Any other attribute describes a route.
    let is_instrument = |attr: &Attribute| {
        attr.path()
            .segments
            .last()
            .is_some_and(|last| last.ident == "instrument")
    };
    copy.attrs
        .retain(|attr| is_inert(attr) || is_instrument(attr));
    for attr in &mut copy.attrs {
        // The handler answers for each expectation.
        if let Meta::List(list) = &mut attr.meta
            && list.path.is_ident("expect")
        {
            list.path = parse_quote!(allow);
        }
    }
    // Only tests may call it, and it must stay `async` to match the handler.
    copy.attrs
        .push(parse_quote!(#[allow(dead_code, clippy::unused_async)]));
    copy.sig.ident = name;
    copy.into_token_stream()
}

/// For options that did not parse, so that calls to the copy add no errors of their own.
pub fn name_in(args: &TokenStream) -> Option<Ident> {
    let tokens: Vec<_> = args.clone().into_iter().collect();
    tokens
        .split(|token| matches!(token, TokenTree::Punct(comma) if comma.as_char() == ','))
        .find_map(|option| match option {
            [TokenTree::Ident(option), _, TokenTree::Ident(name)] if option == "unguarded" => {
                syn::parse2(name.to_token_stream()).ok()
            }
            _ => None,
        })
}
