//! utoipa's traits.

use std::collections::BTreeMap;

use serde_json::Value;
use utoipa::{
    IntoParams, IntoResponses,
    openapi::{
        RefOr, Response,
        path::{Parameter, ParameterIn},
    },
};

use super::Interim;
use crate::status::Status;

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
        responses(super::rejections())
    }
}

impl IntoResponses for Interim {
    fn responses() -> BTreeMap<String, RefOr<Response>> {
        responses([super::interim()])
    }
}

impl IntoResponses for Status {
    fn responses() -> BTreeMap<String, RefOr<Response>> {
        responses(super::statuses())
    }
}

fn responses(all: impl IntoIterator<Item = (u16, Value)>) -> BTreeMap<String, RefOr<Response>> {
    let read = |(status, response): (u16, _)| {
        let response = serde_json::from_value(response).ok()?;
        Some((status.to_string(), RefOr::T(response)))
    };
    all.into_iter().filter_map(read).collect()
}
