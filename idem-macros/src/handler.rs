//! The annotated function. Its body is never parsed, so half-typed code passes through.

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::{
    AttrStyle, Attribute, Error, Expr, FnArg, Ident, Item, PatIdent, Signature, Stmt, Visibility,
    braced,
    ext::IdentExt,
    parse::{Parse, ParseStream},
    parse_quote, token,
    visit::{self, Visit},
};

#[derive(Clone)]
pub struct Handler {
    pub attrs: Vec<Attribute>,
    pub vis: Visibility,
    pub sig: Signature,
    pub body: Body,
}

#[derive(Clone)]
pub struct Body {
    pub braces: token::Brace,
    pub statements: TokenStream,
}

impl Handler {
    pub fn parse_item(item: TokenStream) -> syn::Result<Self> {
        syn::parse2(item.clone()).map_err(|error| match syn::parse2(item.clone()) {
            Err(_) if is_closure(item) => Error::new(
                Span::call_site(),
                "#[idempotent] cannot go on a closure: make it an `async fn`, or put the attribute on a middleware, which guards every route beneath it\n\n#[idempotent(scope = ..)]\nasync fn guard(request: Request, next: Next) -> Response { next.run(request).await }\n\nrouter.route_layer(from_fn(guard))",
            ),
            Ok(Item::Fn(_)) | Err(_) => error,
            Ok(_) => Error::new(
                Span::call_site(),
                "#[idempotent] goes on a function with a body: move it to the `async fn` that handles the route",
            ),
        })
    }

    /// Every name that the parameters bind.
    pub fn bindings(&self) -> Vec<Ident> {
        struct Bindings(Vec<Ident>);
        impl Visit<'_> for Bindings {
            fn visit_pat_ident(&mut self, binding: &PatIdent) {
                self.0.push(binding.ident.unraw());
                visit::visit_pat_ident(self, binding);
            }
        }
        let mut bindings = Bindings(Vec::new());
        for input in &self.sig.inputs {
            if let FnArg::Typed(parameter) = input {
                bindings.visit_pat(&parameter.pat);
            }
        }
        bindings.0
    }

    /// The function as it is emitted beside an error, so that the one mistake causes no others.
    pub fn into_fallback(mut self) -> Self {
        self.attrs.retain(|attr| !is_ours(attr));
        self.attrs.push(parse_quote!(#[allow(unused_variables)]));
        self.sig.asyncness.get_or_insert_default();
        self
    }
}

/// Also as the value of a `let`.
fn is_closure(item: TokenStream) -> bool {
    let value = match syn::parse2(quote::quote!(#item;)).or_else(|_| syn::parse2(item)) {
        Ok(Stmt::Expr(value, _)) => Some(value),
        Ok(Stmt::Local(local)) => local.init.map(|init| *init.expr),
        _ => None,
    };
    matches!(value, Some(Expr::Closure(_)))
}

pub fn is_ours(attr: &Attribute) -> bool {
    attr.path()
        .segments
        .last()
        .is_some_and(|segment| segment.ident == "idempotent")
}

impl Parse for Handler {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let mut attrs = input.call(Attribute::parse_outer)?;
        let vis = input.parse()?;
        let sig = input.parse()?;
        let content;
        let braces = braced!(content in input);
        // The body becomes an inner block, which may not have inner attributes.
        let inner = content.call(Attribute::parse_inner)?;
        attrs.extend(inner.into_iter().map(|attr| Attribute {
            style: AttrStyle::Outer,
            ..attr
        }));
        Ok(Self {
            attrs,
            vis,
            sig,
            body: Body {
                braces,
                statements: content.parse()?,
            },
        })
    }
}

impl ToTokens for Handler {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let Self {
            attrs,
            vis,
            sig,
            body,
        } = self;
        tokens.extend(quote::quote!(#(#attrs)* #vis #sig #body));
    }
}

impl ToTokens for Body {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        self.braces
            .surround(tokens, |tokens| self.statements.to_tokens(tokens));
    }
}
