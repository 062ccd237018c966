//! Mistakes that the compiler would report badly, or not at all.

use syn::{Error, Expr, ExprLit, FnArg, Ident, Lit, ext::IdentExt};

use crate::{
    handler::{Handler, is_ours},
    middleware::is_middleware,
    options::{Options, ungrouped},
};

pub fn handler(handler: &Handler) -> syn::Result<()> {
    if let Some(again) = handler.attrs.iter().find(|attr| is_ours(attr)) {
        Err(Error::new_spanned(
            again,
            "#[idempotent] appears twice: put all the options in one attribute",
        ))
    } else if handler.sig.asyncness.is_none() {
        Err(Error::new_spanned(
            handler.sig.fn_token,
            "an #[idempotent] handler is async: write `async fn`",
        ))
    } else if let Some(FnArg::Receiver(receiver)) = handler.sig.inputs.first() {
        Err(Error::new_spanned(
            receiver,
            "an axum handler cannot take `self`: take `State(this): State<Self>` instead",
        ))
    } else {
        Ok(())
    }
}

/// Options that do not suit this function.
pub fn options(options: &Options, handler: &Handler) -> syn::Result<()> {
    if let Some(resume) = options.resume().filter(|_| is_middleware(handler)) {
        let fault = "a middleware cannot have `resume`, since the routes beneath it need a request: write `on_crash = rerun`, or put the attribute on the handler itself";
        return Err(Error::new(resume, fault));
    }
    if let Some(undo) = options.on_give_up.filter(|_| options.resume().is_none()) {
        let fault = "`on_give_up` needs `on_crash = resume`, since only a request that is resumed is ever given up";
        return Err(Error::new(undo, fault));
    }
    if let Some(name) = options
        .unguarded
        .as_ref()
        .filter(|name| name.unraw() == handler.sig.ident.unraw())
    {
        let fault = format!(
            "the handler itself is called `{name}`: write `unguarded = {}_unguarded`",
            name.unraw()
        );
        return Err(Error::new(name.span(), fault));
    }
    expressions(options, handler)
}

fn expressions(options: &Options, handler: &Handler) -> syn::Result<()> {
    let bindings = handler.bindings();
    for (option, expr) in [
        ("scope", &options.scope),
        ("key", &options.key),
        ("fingerprint", &options.fingerprint),
    ] {
        let Some(expr) = expr else { continue };
        let parts = parts(expr.clone());
        if parts.is_empty() && option != "fingerprint" {
            return Err(Error::new_spanned(
                expr,
                format!("`{option}` is empty: name a parameter"),
            ));
        }
        parts
            .iter()
            .try_for_each(|part| expression(option, part, &bindings))?;
        if let (
            "key",
            [
                Expr::Lit(ExprLit {
                    lit: Lit::Str(text),
                    ..
                }),
            ],
        ) = (option, &parts[..])
        {
            let fault = format!(
                "in quotes this is the same key for every request: to read a header, write `header = {}`",
                text.token()
            );
            return Err(Error::new(text.span(), fault));
        }
    }
    Ok(())
}

/// The elements of a tuple, however nested. Each is borrowed by itself, so that none is moved.
pub fn parts(expr: Expr) -> Vec<Expr> {
    match ungrouped(expr) {
        Expr::Tuple(tuple) => tuple.elems.into_iter().flat_map(parts).collect(),
        Expr::Paren(inner) => parts(*inner.expr),
        other => vec![other],
    }
}

pub fn is_global(expr: &Expr) -> bool {
    matches!(expr, Expr::Path(word) if word.path.is_ident("global"))
}

fn expression(option: &str, expr: &Expr, bindings: &[Ident]) -> syn::Result<()> {
    let is_bound = |name: &str| bindings.iter().any(|binding| binding == name);
    if option == "scope" && is_global(expr) {
        let fault = "`scope = global` shares keys between all callers, but a parameter is also called `global`: rename the parameter";
        return if is_bound("global") {
            Err(Error::new_spanned(expr, fault))
        } else {
            Ok(())
        };
    }
    if let Expr::Lit(ExprLit {
        lit: Lit::Str(text),
        ..
    }) = expr
    {
        let meant = text.value();
        if meant == "global" || meant.split('.').next().is_some_and(is_bound) {
            let fault = format!(
                "in quotes this is the same text for every request: write `{option} = {meant}`"
            );
            return Err(Error::new(text.span(), fault));
        }
    }
    // A capital marks a constant or a static, which only the compiler can look up.
    match root(expr).map(Ident::unraw) {
        Some(name)
            if !is_bound(&name.to_string())
                && !name.to_string().starts_with(char::is_uppercase) =>
        {
            Err(no_such_parameter(option, &name, bindings))
        }
        _ => Ok(()),
    }
}

/// The variable that an expression such as `user.org().id` starts from.
fn root(expr: &Expr) -> Option<&Ident> {
    match expr {
        Expr::Path(path) if path.qself.is_none() => path.path.get_ident(),
        Expr::Field(field) => root(&field.base),
        Expr::MethodCall(call) => root(&call.receiver),
        Expr::Index(index) => root(&index.expr),
        Expr::Reference(reference) => root(&reference.expr),
        Expr::Unary(unary) => root(&unary.expr),
        Expr::Paren(paren) => root(&paren.expr),
        Expr::Group(group) => root(&group.expr),
        _ => None,
    }
}

fn no_such_parameter(option: &str, name: &Ident, bindings: &[Ident]) -> Error {
    let names: Vec<_> = bindings
        .iter()
        .map(|binding| format!("`{binding}`"))
        .collect();
    let known = if names.is_empty() {
        "it has none".to_owned()
    } else {
        format!("it has {}", names.join(", "))
    };
    let fix = if option == "scope" {
        format!(
            "add the extractor that says who is calling, such as `{name}: AuthUser` or `Extension({name}): Extension<User>`"
        )
    } else {
        format!("name one of them, or add an extractor such as `Json({name}): Json<_>`")
    };
    Error::new(
        name.span(),
        format!("the handler has no parameter called `{name}`: {known}\n\n{fix}"),
    )
}
