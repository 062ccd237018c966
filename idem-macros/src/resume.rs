//! What `on_crash = resume` adds to the expansion: the parameters are saved before their patterns
//! move them.
//!
//! ```text
//! fn pay(__arg0: User, __arg1: Guarded<Json<Cart>>) -> Running<.., (impl Saves<User>, impl Saves<Json<Cart>>)> {
//!     let mut __parameters = Parameters::default();
//!     let __by = (__parameters.add(&__arg0), __parameters.add(__arg1.get()));
//!     __arg1.run(..).saving(__parameters, __by)
//! }
//! ```

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::{Ident, Type};

/// `Running`'s second type argument, and the statements around `run`.
pub fn saving(
    parameters: &[(Ident, Type)],
    run: &TokenStream,
    private: &TokenStream,
) -> (TokenStream, TokenStream) {
    let types = parameters.iter().map(|(_, ty)| ty);
    let values = parameters.iter().enumerate().map(|(index, (name, ty))| {
        // An error covers its expression from the first token to the last, so these lie on the
        // type's.
        let spans: Vec<_> = ty
            .to_token_stream()
            .into_iter()
            .map(|token| token.span())
            .collect();
        let [first, last] = [spans.first(), spans.last()]
            .map(|span| span.map_or(name.span(), |span| span.resolved_at(Span::mixed_site())));
        let named = |span| Ident::new(&name.to_string(), span);
        if index + 1 == parameters.len() {
            let name = named(first);
            quote_spanned!(last=> #name.get())
        } else {
            let name = named(last);
            quote_spanned!(first=> &#name)
        }
    });
    let statements = quote_spanned! {Span::mixed_site()=>
        let mut __parameters = #private::Parameters::default();
        let __by = (#(__parameters.add(#values),)*);
        #run.saving(__parameters, __by)
    };
    (quote!((#(impl #private::Saves<#types>,)*)), statements)
}
