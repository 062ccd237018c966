//! aide's traits, for the types that the attribute puts in a handler's signature.

use aide::{
    OperationInput, OperationOutput,
    generate::GenContext,
    openapi::{Operation, Response, StatusCode},
    operation::add_parameters,
};

use super::Interim;
use crate::{
    engine::{
        attempt::{Attempt, AttemptError},
        rejection::Rejection,
    },
    http::{guarded::Guarded, head::Head, running::Declared},
    status::Status,
};

type Responses = Vec<(Option<u16>, Response)>;

impl<T: OperationInput, H: Head> OperationInput for Guarded<T, H> {
    fn operation_input(context: &mut GenContext, operation: &mut Operation) {
        T::operation_input(context, operation);
        let header = H::KEY_HEADER
            .and_then(|name| serde_json::from_value(super::key_header(name, H::KEY_REQUIRED)).ok());
        add_parameters(context, operation, header);
    }

    fn inferred_early_responses(context: &mut GenContext, operation: &mut Operation) -> Responses {
        let mut responses = T::inferred_early_responses(context, operation);
        for (status, ours) in super::rejections() {
            let Ok(ours) = serde_json::from_value::<Response>(ours) else {
                continue;
            };
            // aide refuses a second response for one status, so ours joins the one that is there.
            let declared = operation.responses.as_mut().and_then(|all| {
                all.responses
                    .get_mut(&StatusCode::Code(status))?
                    .as_item_mut()
            });
            let early = responses
                .iter_mut()
                .find(|(other, _)| *other == Some(status))
                .map(|(_, response)| response);
            match declared.or(early) {
                Some(theirs) => {
                    theirs.description = format!("{}\n\n{}", theirs.description, ours.description);
                    for (media_type, content) in ours.content {
                        theirs.content.entry(media_type).or_insert(content);
                    }
                }
                None => responses.push((Some(status), ours)),
            }
        }
        responses
    }
}

impl<R: OperationOutput> OperationOutput for Declared<R> {
    type Inner = R::Inner;

    fn operation_response(context: &mut GenContext, operation: &mut Operation) -> Option<Response> {
        R::operation_response(context, operation)
    }

    fn inferred_responses(context: &mut GenContext, operation: &mut Operation) -> Responses {
        R::inferred_responses(context, operation)
    }
}

impl OperationInput for Attempt {}

impl OperationOutput for AttemptError {
    type Inner = ();
}

impl OperationOutput for Rejection {
    type Inner = ();
}

impl OperationOutput for Interim {
    type Inner = ();

    fn operation_response(_: &mut GenContext, _: &mut Operation) -> Option<Response> {
        serde_json::from_value(super::interim().1).ok()
    }
}

impl OperationOutput for Status {
    type Inner = ();

    fn inferred_responses(_: &mut GenContext, _: &mut Operation) -> Responses {
        let read =
            |(status, response)| Some((Some(status), serde_json::from_value(response).ok()?));
        super::statuses().filter_map(read).collect()
    }
}
