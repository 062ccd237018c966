//! Telling a `from_fn` middleware from a handler.
//!
//! A handler may have an extractor of its own that is called `Next`, so that name alone is not
//! enough.

use proc_macro2::{TokenStream, TokenTree};
use syn::{Error, FnArg, Ident, Pat, PatType, Type, parse_quote};

use crate::handler::Handler;

/// A handler takes these only as its last parameter.
const TAKE_THE_REQUEST: [&str; 7] = [
    "Request",
    "Body",
    "Bytes",
    "String",
    "Json",
    "Form",
    "Multipart",
];

pub fn is_middleware(handler: &Handler) -> bool {
    place_of_next(handler).is_some()
}

/// The fault, if there is one, and the parameters in the order that spares the user axum's error
/// too.
pub fn misordered(handler: &mut Handler) -> Option<Error> {
    let next = place_of_next(handler)?;
    let inputs = &mut handler.sig.inputs;
    let request = inputs.iter().position(takes_the_request);
    if next + 1 == inputs.len() && next > 0 && request.is_none_or(|request| request + 1 == next) {
        return None;
    }
    let fault = "a middleware's last two parameters are the request and `Next`: write `request: Request, next: Next` after the others";
    let error = Error::new_spanned(&inputs[next], fault);
    let last_two = [
        request.map_or(parse_quote!(_: ::axum::extract::Request), |at| {
            inputs[at].clone()
        }),
        inputs[next].clone(),
    ];
    let others = inputs
        .iter()
        .enumerate()
        .filter(|(at, _)| *at != next && Some(*at) != request);
    *inputs = others
        .map(|(_, input)| input.clone())
        .chain(last_two)
        .collect();
    Some(error)
}

fn place_of_next(handler: &Handler) -> Option<usize> {
    let inputs = &handler.sig.inputs;
    inputs.iter().enumerate().position(|(at, input)| {
        let (FnArg::Typed(PatType { pat, .. }), path) = (input, path_of(input)) else { return false };
        path.last().is_some_and(|name| name == "Next")
            && (path.iter().any(|name| name == "middleware")
                || inputs.iter().take(at).any(takes_the_request)
                || matches!(&**pat, Pat::Ident(next) if is_run(&next.ident, handler.body.statements.clone())))
    })
}

fn takes_the_request(input: &FnArg) -> bool {
    path_of(input)
        .last()
        .is_some_and(|name| TAKE_THE_REQUEST.iter().any(|known| name == known))
}

fn path_of(input: &FnArg) -> Vec<Ident> {
    let FnArg::Typed(PatType { ty, .. }) = input else {
        return Vec::new();
    };
    let mut ty = &**ty;
    while let Type::Group(group) = ty {
        ty = &group.elem;
    }
    let Type::Path(path) = ty else {
        return Vec::new();
    };
    path.path
        .segments
        .iter()
        .map(|segment| segment.ident.clone())
        .collect()
}

/// Whether `body` has `next.run`.
fn is_run(next: &Ident, body: TokenStream) -> bool {
    let tokens: Vec<_> = body.into_iter().collect();
    let is_call = |three: &[TokenTree]| matches!(three, [TokenTree::Ident(name), TokenTree::Punct(_), TokenTree::Ident(method)] if name == next && method == "run");
    tokens.windows(3).any(is_call)
        || tokens
            .iter()
            .any(|token| matches!(token, TokenTree::Group(group) if is_run(next, group.stream())))
}
