//! The attribute's options.

use std::time::Duration;

use proc_macro2::Span;
use syn::{
    Error, Expr, ExprLit, Ident, Lit, Path, Token,
    ext::IdentExt,
    parse::{Parse, ParseStream},
    parse_quote,
    spanned::Spanned,
};

use crate::literals;

/// Each option, with an example for error messages.
const OPTIONS: [(&str, &str); 18] = [
    ("scope", "scope = user"),
    ("ttl", r#"ttl = "24h""#),
    ("lease", r#"lease = "30s""#),
    ("wait", r#"wait = "5s""#),
    ("downstream_ttl", r#"downstream_ttl = "24h""#),
    ("on_crash", "on_crash = rerun"),
    ("on_give_up", "on_give_up = undo"),
    ("cache", r#"cache = "2xx, 3xx, 402""#),
    ("retry", r#"retry = "503""#),
    ("header", r#"header = "webhook-id""#),
    ("key", "key = event.id"),
    ("optional", "optional"),
    ("fingerprint", "fingerprint = (cart.id, cart.total)"),
    ("ignore_query", r#"ignore_query = "retryCount, ts""#),
    ("namespace", r#"namespace = "refunds""#),
    ("max_response", r#"max_response = "1MiB""#),
    ("unguarded", "unguarded = pay_unguarded"),
    ("crate", "crate = idem"),
];

/// Not for users: the attribute adds it when it has moved below its neighbours.
pub const MOVED: &str = "__moved";

const NO_SCOPE: &str = "#[idempotent] needs a `scope`: without one, a client that sends another's key would be given their response

write `scope = user`, naming the parameter that says who is calling, or `scope = global` if all callers may share keys";

#[derive(Default)]
pub struct Options {
    pub scope: Option<Expr>,
    pub ttl: Option<Time>,
    pub lease: Option<Time>,
    pub wait: Option<Time>,
    pub downstream_ttl: Option<Time>,
    pub on_crash: Option<OnCrash>,
    /// Where `undo` is written, if it is.
    pub on_give_up: Option<Span>,
    pub cache: Option<Vec<(u16, u16)>>,
    pub retry: Option<Vec<(u16, u16)>>,
    pub header: Option<String>,
    pub key: Option<Expr>,
    pub optional: bool,
    pub fingerprint: Option<Expr>,
    pub ignore_query: Option<Vec<String>>,
    pub namespace: Option<String>,
    pub max_response: Option<u64>,
    pub unguarded: Option<Ident>,
    pub moved: bool,
    krate: Option<Path>,
}

pub enum Time {
    Literal(Duration),
    Expression(Expr),
}

#[derive(Clone, Copy)]
pub enum OnCrash {
    Refuse,
    Rerun,
    /// With where the word is written.
    Resume(Span),
}

impl Options {
    pub fn krate(&self) -> Path {
        self.krate
            .clone()
            .unwrap_or_else(|| parse_quote!(::idem_runtime))
    }

    /// Where `resume` is written, if it is.
    pub fn resume(&self) -> Option<Span> {
        if let Some(OnCrash::Resume(span)) = self.on_crash {
            Some(span)
        } else {
            None
        }
    }

    fn set(&mut self, name: &Ident, input: ParseStream<'_>) -> syn::Result<()> {
        let text = name.to_string();
        let Some((_, example)) = OPTIONS.iter().find(|(known, _)| *known == text) else {
            return Err(unknown(name));
        };
        if text == "optional" {
            self.optional = true;
            return if input.peek(Token![=]) {
                Err(input.error("`optional` takes no value: write it alone, or leave it out"))
            } else {
                Ok(())
            };
        }
        if input.parse::<Token![=]>().is_err() || input.is_empty() || input.peek(Token![,]) {
            return Err(Error::new(
                name.span(),
                format!("`{name}` needs a value, as in `{example}`"),
            ));
        }

        let value = Value {
            expr: ungrouped(input.parse()?),
            example,
        };
        match &*text {
            "scope" => self.scope = Some(value.expr),
            "key" => self.key = Some(value.expr),
            "fingerprint" => self.fingerprint = Some(value.expr),
            "ttl" => self.ttl = Some(value.time()?),
            "lease" => self.lease = Some(value.time()?),
            "wait" => self.wait = Some(value.time()?),
            "downstream_ttl" => self.downstream_ttl = Some(value.time()?),
            "on_crash" => self.on_crash = Some(value.on_crash()?),
            "on_give_up" => self.on_give_up = Some(value.on_give_up()?),
            "cache" => self.cache = Some(value.string(literals::final_statuses)?),
            "retry" => self.retry = Some(value.string(literals::retryable_statuses)?),
            "header" => self.header = Some(value.string(literals::header_name)?),
            "ignore_query" => self.ignore_query = Some(value.string(literals::query_names)?),
            "unguarded" => self.unguarded = Some(value.name()?),
            "namespace" => self.namespace = Some(value.string(literals::namespace)?),
            "max_response" => self.max_response = Some(value.string(literals::size)?),
            _ => self.krate = Some(value.path()?),
        }
        if self.key.is_some() && self.header.is_some() {
            return Err(Error::new(
                name.span(),
                "`key` and `header` both say where the key comes from: keep one of them",
            ));
        }
        Ok(())
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let mut options = Self::default();
        let mut seen = Vec::new();
        while !input.is_empty() {
            let name = input.call(Ident::parse_any).map_err(|error| {
                Error::new(
                    error.span(),
                    r#"expected an option, as in `ttl = "24h", scope = user`"#,
                )
            })?;
            if seen.contains(&name) {
                return Err(Error::new(
                    name.span(),
                    format!("`{name}` is given twice: keep one"),
                ));
            } else if name == MOVED {
                options.moved = true;
            } else {
                options.set(&name, input)?;
            }
            seen.push(name);
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        if options.scope.is_none() {
            return Err(Error::new(Span::call_site(), NO_SCOPE));
        }
        Ok(options)
    }
}

fn unknown(name: &Ident) -> Error {
    let text = name.to_string();
    let names = OPTIONS.map(|(name, _)| name);
    let distance = |known: &&str| strsim::damerau_levenshtein(&text.to_lowercase(), known);
    let nearest = names
        .into_iter()
        .min_by_key(distance)
        .filter(|known| distance(known) <= known.len().div_ceil(3));
    let hint = nearest
        .map(|known| format!(": did you mean `{known}`?"))
        .unwrap_or_default();
    Error::new(
        name.span(),
        format!(
            "unknown option `{name}`{hint}\n\nthe options are {}",
            names.join(", ")
        ),
    )
}

/// Looks through the invisible group around a `macro_rules!` fragment.
pub fn ungrouped(expr: Expr) -> Expr {
    match expr {
        Expr::Group(group) => ungrouped(*group.expr),
        other => other,
    }
}

struct Value {
    expr: Expr,
    example: &'static str,
}

impl Value {
    fn error(&self, fault: &str) -> Error {
        Error::new_spanned(&self.expr, format!("{fault}, as in `{}`", self.example))
    }

    fn string<T>(&self, parse: fn(&str) -> Result<T, String>) -> syn::Result<T> {
        match &self.expr {
            Expr::Lit(ExprLit {
                lit: Lit::Str(text),
                ..
            }) => parse(&text.value()).map_err(|fault| self.error(&fault)),
            _ => Err(self.error("expected a string in quotes")),
        }
    }

    fn time(self) -> syn::Result<Time> {
        match &self.expr {
            Expr::Lit(ExprLit {
                lit: Lit::Str(_), ..
            }) => self.string(literals::duration).map(Time::Literal),
            Expr::Lit(_) => Err(self
                .error("a duration is a `Duration` expression, or a number and a unit in quotes")),
            _ => Ok(Time::Expression(self.expr)),
        }
    }

    fn on_crash(&self) -> syn::Result<OnCrash> {
        match &self.expr {
            Expr::Path(word) if word.path.is_ident("refuse") => Ok(OnCrash::Refuse),
            Expr::Path(word) if word.path.is_ident("rerun") => Ok(OnCrash::Rerun),
            Expr::Path(word) if word.path.is_ident("resume") => Ok(OnCrash::Resume(word.span())),
            _ => Err(self.error("expected `refuse`, `rerun` or `resume`, without quotes")),
        }
    }

    fn on_give_up(&self) -> syn::Result<Span> {
        match &self.expr {
            Expr::Path(word) if word.path.is_ident("undo") => Ok(word.span()),
            _ => Err(self.error("expected `undo`, without quotes")),
        }
    }

    fn name(&self) -> syn::Result<Ident> {
        match &self.expr {
            Expr::Path(path) if path.qself.is_none() => path.path.get_ident().cloned(),
            _ => None,
        }
        .ok_or_else(|| self.error("expected a name for the new function, without quotes"))
    }

    fn path(&self) -> syn::Result<Path> {
        match &self.expr {
            Expr::Path(path) => Ok(path.path.clone()),
            _ => Err(self.error("expected the path of the `idem-runtime` crate, without quotes")),
        }
    }
}
