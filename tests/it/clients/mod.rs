//! The feature `client`, and the shop's `fetch` function, which must behave alike.

mod fetch;
mod real_servers;
mod redirects;
mod scripted;

use std::time::Duration;

use idem_runtime::client::{RequestBuilderExt, SendError};
use idem_tests::Browser;
use serde_json::json;

fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

/// `answer 201 text`, `unknown 500`, `unknown` or `not sent`.
async fn ending(result: Result<reqwest::Response, SendError>) -> String {
    match result {
        Ok(response) => format!(
            "answer {} {}",
            response.status().as_u16(),
            response.text().await.unwrap()
        ),
        Err(SendError::Unknown {
            response: Some(last),
            ..
        }) => format!("unknown {}", last.status().as_u16()),
        Err(SendError::Unknown { response: None, .. }) => "unknown".into(),
        Err(SendError::NotSent { .. }) => "not sent".into(),
    }
}

enum Caller {
    Reqwest,
    Fetch(Box<Browser>),
}

const SEND_JS: &str = include_str!("../../../examples/checkout/page/send.js");

/// Opens `page`, which is any page of the server's origin, with `send.js` as `client`.
async fn browser_with_client(page: &str) -> Browser {
    let browser = Browser::open(page).await;
    let module = format!(
        "new Blob([{}], {{ type: 'text/javascript' }})",
        json!(SEND_JS)
    );
    browser
        .run(&format!(
            "window.client = await import(URL.createObjectURL({module})); window.endings = {{}}"
        ))
        .await;
    browser
}

impl Caller {
    async fn in_browser(page: &str) -> Self {
        Self::Fetch(Box::new(browser_with_client(page).await))
    }

    /// Returns how it ended, as [`ending`] words it. The key says whether to wait through an interim
    /// reply.
    async fn post(&self, url: &str, key: &str, deadline: Option<Duration>) -> String {
        let waits = key.ends_with("waited-through");
        let Self::Fetch(browser) = self else {
            let mut request = http().post(url).body("one mug").idempotent(key);
            if waits {
                request = request.wait_through_interim();
            }
            let request = if let Some(deadline) = deadline {
                request.deadline(deadline)
            } else {
                request
            };
            return ending(request.send().await).await;
        };
        let deadline = deadline.map_or("undefined".into(), |deadline| {
            deadline.as_millis().to_string()
        });
        let call = format!(
            "client.sendIdempotent('{url}', '{key}', {{ body: 'one mug', deadline: {deadline}, waitThroughInterim: {waits} }})
                .then(async (reply) => `answer ${{reply.status}} ${{await reply.text()}}`)
                .catch((error) => error instanceof client.OutcomeUnknown ? `unknown ${{error.cause?.status ?? ''}}`.trim() : `${{error}}`)
                .then((ending) => endings['{key}'] = ending)"
        );
        browser.run(&call).await;
        let read = format!("return endings['{key}']");
        browser
            .eventually("the call ends", &read)
            .await
            .as_str()
            .unwrap()
            .to_owned()
    }
}
