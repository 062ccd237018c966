//! The `#[idempotent]` attribute. Depend on `idem-runtime`, which exports and documents it.
//!
//! The attribute is parsed, checked and then expanded, which cannot fail. It holds no run-time
//! logic.

mod check;
mod expand;
mod handler;
mod literals;
mod middleware;
mod neighbours;
mod options;
mod resume;
mod unguarded;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};

use crate::{handler::Handler, options::Options};

#[proc_macro_attribute]
pub fn idempotent(
    args: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    attribute(&args.into(), item.into()).into()
}

fn attribute(args: &TokenStream, item: TokenStream) -> TokenStream {
    let mut handler = match Handler::parse_item(item.clone()) {
        Ok(handler) => handler,
        // An expression has room for the error alone.
        Err(error) if syn::parse2::<syn::ExprClosure>(item.clone()).is_ok() => {
            return error.to_compile_error();
        }
        Err(error) => return with_error(&error, item),
    };
    let checked = check::handler(&handler)
        .and_then(|()| middleware::misordered(&mut handler).map_or(Ok(()), Err))
        .and_then(|()| syn::parse2::<Options>(args.clone()))
        .and_then(|options| check::options(&options, &handler).map(|()| options));
    let name = match &checked {
        Ok(options) => options.unguarded.clone().filter(|_| !options.moved),
        Err(_) => unguarded::name_in(args),
    };
    let copy = name.map(|name| unguarded::copy(name, &handler));
    let guarded = match checked {
        Ok(options) if neighbours::go_first(&options, &handler) => {
            neighbours::step_below(&options, args, handler)
        }
        Ok(options) => expand::expand(&options, handler),
        Err(error) => with_error(&error, handler.into_fallback()),
    };
    quote!(#guarded #copy)
}

/// The item is still emitted, so that its uses add no errors and editors keep working.
fn with_error(error: &syn::Error, item: impl ToTokens) -> TokenStream {
    let error = error.to_compile_error();
    quote!(#error #item)
}
