//! Which route a name of a handler is for.
//!
//! One state cannot be compared with another. So a handler that takes `State` may be on a second
//! route only if `resume_on` has said which state each route has.

use std::{
    any::Any,
    sync::{Arc, OnceLock},
};

pub(crate) type RouterState = Box<dyn Any + Send + Sync>;

#[derive(Clone)]
pub(super) enum Routes {
    Named(Box<str>),
    /// Whichever route the first request under this name comes by.
    First(Arc<OnceLock<Served>>),
}

pub(super) struct Served {
    pub route: Box<str>,
    /// That route's own, in case it is not the one that `resume` was given.
    pub state: RouterState,
}

impl Routes {
    pub fn new(route: Option<&str>) -> Self {
        route.map_or_else(
            || Self::First(Arc::default()),
            |route| Self::Named(route.into()),
        )
    }

    pub fn named(&self) -> Option<&str> {
        match self {
            Self::Named(route) => Some(route),
            Self::First(_) => None,
        }
    }

    /// `None` for a named route, and until a request has come.
    pub fn served(&self) -> Option<&Served> {
        match self {
            Self::Named(_) => None,
            Self::First(served) => served.get(),
        }
    }

    /// The one route that is allowed, now that a request has come by `route`.
    pub fn allowed(&self, route: &str, state: RouterState) -> &str {
        match self {
            Self::Named(named) => named,
            Self::First(served) => {
                &served
                    .get_or_init(|| Served {
                        route: route.into(),
                        state,
                    })
                    .route
            }
        }
    }
}
