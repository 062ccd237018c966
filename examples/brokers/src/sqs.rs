//! An SQS producer and consumer, for standard queues.

use std::{pin::pin, time::Duration};

use aws_config::{BehaviorVersion, timeout::TimeoutConfig};
use aws_sdk_sqs::{
    Client,
    types::{Message, MessageAttributeValue},
};
use idem_runtime::Disposition;

use crate::{
    Result,
    payouts::{KEY, Payouts, REASON},
};

const QUEUE: &str = "payouts";
const DEAD_LETTERS: &str = "payouts-dead";
/// The most that SQS lets a message have.
const MOST_ATTRIBUTES: usize = 10;

/// Make `key` when the payout is decided, and send the same one however often you send.
pub async fn send(key: &str, body: &str) -> Result {
    let (sqs, queue) = connect().await?;
    sqs.send_message()
        .queue_url(queue)
        .message_attributes(KEY, text(key)?)
        .message_body(body)
        .send()
        .await?;
    Ok(())
}

pub async fn consume(payouts: &Payouts) -> Result {
    let (sqs, queue) = connect().await?;
    let dead_letters = url(&sqs, DEAD_LETTERS).await?;
    let mut stop = pin!(crate::stop::signalled()?);
    loop {
        let received = tokio::select! {
            biased;
            () = &mut stop => return Ok(()),
            received = receive(&sqs, &queue) => received,
        };
        let handled = match received {
            Ok(Some(message)) => handle(payouts, &sqs, [&queue, &dead_letters], message).await,
            nothing => nothing.map(drop),
        };
        // Whatever is not deleted comes again, so no error loses a message.
        if let Err(error) = handled {
            tracing::warn!(?error, "a call to SQS failed");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

/// One at a time, since the visibility timeout of a whole batch starts at once.
async fn receive(sqs: &Client, queue: &str) -> Result<Option<Message>> {
    let receive = sqs
        .receive_message()
        .queue_url(queue)
        .message_attribute_names("All")
        .wait_time_seconds(20);
    Ok(receive
        .send()
        .await?
        .messages
        .and_then(|mut messages| messages.pop()))
}

async fn handle(
    payouts: &Payouts,
    sqs: &Client,
    [queue, dead_letters]: [&str; 2],
    message: Message,
) -> Result {
    let key = message
        .message_attributes()
        .and_then(|all| all.get(KEY)?.string_value());
    let (disposition, why) = payouts
        .handle(key, message.body().unwrap_or_default().as_bytes())
        .await;
    tracing::info!(id = message.message_id(), ?disposition, why);
    match disposition {
        Disposition::Ack => {}
        Disposition::DeadLetter => dead_letter(sqs, dead_letters, &message, &why).await?,
        // It comes again when its visibility timeout has passed.
        Disposition::Retry => return Ok(()),
    }
    sqs.delete_message()
        .queue_url(queue)
        .set_receipt_handle(message.receipt_handle)
        .send()
        .await?;
    Ok(())
}

async fn dead_letter(sqs: &Client, queue: &str, message: &Message, why: &str) -> Result {
    let mut attributes = message.message_attributes.clone().unwrap_or_default();
    // With no room, the reason is only in the log.
    if attributes.len() < MOST_ATTRIBUTES {
        attributes.insert(REASON.into(), text(why)?);
    }
    let send = sqs
        .send_message()
        .queue_url(queue)
        .set_message_attributes(Some(attributes));
    send.set_message_body(message.body.clone()).send().await?;
    Ok(())
}

async fn connect() -> Result<(Client, String)> {
    // Longer than a long poll. The SDK itself would wait far longer on a connection that has fallen
    // silent.
    let timeouts = TimeoutConfig::builder()
        .operation_attempt_timeout(Duration::from_secs(30))
        .build();
    let sqs = Client::new(
        &aws_config::defaults(BehaviorVersion::latest())
            .timeout_config(timeouts)
            .load()
            .await,
    );
    let queue = url(&sqs, QUEUE).await?;
    Ok((sqs, queue))
}

async fn url(sqs: &Client, name: &str) -> Result<String> {
    Ok(sqs
        .get_queue_url()
        .queue_name(name)
        .send()
        .await?
        .queue_url
        .ok_or("SQS gave no URL")?)
}

fn text(value: &str) -> Result<MessageAttributeValue> {
    Ok(MessageAttributeValue::builder()
        .data_type("String")
        .string_value(value)
        .build()?)
}
