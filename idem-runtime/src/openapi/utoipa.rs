//! utoipa's traits.

use std::collections::BTreeMap;

use utoipa::{
    IntoParams, IntoResponses,
    openapi::{
        RefOr, Response,
        path::{Parameter, ParameterIn},
    },
};

/// The required `Idempotency-Key` header, for `params(..)` in `#[utoipa::path]`.
#[derive(Debug)]
#[non_exhaustive]
pub struct KeyHeader;

/// Every [`Rejection`](crate::Rejection), for `responses(..)` in `#[utoipa::path]`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Rejections;

impl IntoParams for KeyHeader {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        serde_json::from_value(super::key_header("Idempotency-Key", true))
            .into_iter()
            .collect()
    }
}

impl IntoResponses for Rejections {
    fn responses() -> BTreeMap<String, RefOr<Response>> {
        super::rejections()
            .filter_map(|(status, response)| {
                Some((
                    status.to_string(),
                    RefOr::T(serde_json::from_value(response).ok()?),
                ))
            })
            .collect()
    }
}
