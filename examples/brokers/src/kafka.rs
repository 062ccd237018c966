//! A Kafka producer and consumer. `KAFKA` holds librdkafka's settings, as `name=value` with spaces
//! between.
//!
//! Turn on rdkafka's feature `zstd` if a producer compresses with it, and `ssl` or `sasl` if the
//! cluster asks.

use std::{
    collections::HashMap,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use idem_runtime::Disposition;
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{CommitMode, Consumer, StreamConsumer},
    error::{KafkaError, RDKafkaErrorCode},
    message::{BorrowedHeaders, BorrowedMessage, Header, Headers, OwnedHeaders},
    producer::{FutureProducer, FutureRecord},
};

use crate::{
    Result,
    payouts::{KEY, Payouts, REASON},
};

const TOPIC: &str = "payouts";
const DEAD_LETTERS: &str = "payouts-dead";
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
const PATIENCE: Duration = Duration::from_secs(10);

/// Make `key` when the payout is decided, and send the same one however often you send.
pub async fn send(key: &str, body: &str) -> Result {
    let headers = OwnedHeaders::new().insert(Header {
        key: KEY,
        value: Some(key),
    });
    let record = FutureRecord::to(TOPIC)
        .key(key)
        .payload(body)
        .headers(headers);
    producer()?
        .send(record, PATIENCE)
        .await
        .map_err(|(error, _)| error)?;
    Ok(())
}

pub async fn consume(payouts: &Payouts) -> Result {
    let producer = producer()?;
    let mut config = config(&[("group.id", "payouts"), ("auto.offset.reset", "earliest")]);
    // An offset is committed in the background, but only once this loop has stored it.
    let consumer: StreamConsumer = config.set("enable.auto.offset.store", "false").create()?;
    consumer.subscribe(&[TOPIC])?;
    let (consumer, mut pauses) = (Arc::new(consumer), HashMap::new());
    let mut stop = pin!(crate::stop::signalled()?);
    loop {
        let received = tokio::select! {
            biased;
            () = &mut stop => break,
            received = consumer.recv() => received,
        };
        let message = match received {
            Ok(message) => message,
            Err(error @ KafkaError::MessageConsumptionFatal(_)) => return Err(error.into()),
            Err(error) => {
                tracing::warn!(%error, "could not receive");
                continue;
            }
        };
        let key = message.headers().and_then(key).map(String::from_utf8_lossy);
        let (disposition, why) = payouts
            .handle(key.as_deref(), message.payload().unwrap_or_default())
            .await;
        tracing::info!(
            partition = message.partition(),
            offset = message.offset(),
            ?disposition,
            why
        );
        let pause = pauses.remove(&message.partition()).unwrap_or(FIRST_PAUSE);
        // Either `?` ends the process, since a later offset would commit past this message.
        match disposition {
            Disposition::Ack => {}
            Disposition::DeadLetter => dead_letter(&producer, &message, &why).await?,
            Disposition::Retry => {
                read_again_after(pause, &consumer, &message)?;
                pauses.insert(message.partition(), LONGEST_PAUSE.min(pause * 2));
                continue;
            }
        }
        if let Err(error) = consumer.store_offset_from_message(&message) {
            tracing::warn!(%error, "the partition has moved, and its new consumer will get the message again");
        }
    }
    // If this fails, the last messages come again, and are found to be paid.
    _ = consumer.commit_consumer_state(CommitMode::Sync);
    Ok(())
}

/// rdkafka panics at a header whose name is not UTF-8, and has no other way to read one.
fn key(headers: &BorrowedHeaders) -> Option<&[u8]> {
    let header = |at| catch_unwind(AssertUnwindSafe(|| headers.try_get(at))).ok()?;
    (0..headers.count())
        .filter_map(header)
        .rfind(|header| header.key == KEY)?
        .value
}

/// Holds up this partition alone.
fn read_again_after(
    pause: Duration,
    consumer: &Arc<StreamConsumer>,
    message: &BorrowedMessage<'_>,
) -> Result {
    let mut partition = TopicPartitionList::new();
    partition.add_partition(TOPIC, message.partition());
    consumer.pause(&partition)?;
    consumer.seek(
        TOPIC,
        message.partition(),
        Offset::Offset(message.offset()),
        PATIENCE,
    )?;
    let consumer = consumer.clone();
    tokio::spawn(async move {
        tokio::time::sleep(pause).await;
        consumer
            .resume(&partition)
            .inspect_err(|error| tracing::error!(%error, "could not resume a partition"))
    });
    Ok(())
}

async fn dead_letter(
    producer: &FutureProducer,
    message: &BorrowedMessage<'_>,
    why: &str,
) -> Result {
    let letter = |headers: OwnedHeaders, why: &str| {
        FutureRecord::to(DEAD_LETTERS).headers(headers.insert(Header {
            key: REASON,
            value: Some(why),
        }))
    };
    let whole = letter(
        message
            .headers()
            .map(BorrowedHeaders::detach)
            .unwrap_or_default(),
        why,
    );
    let mut sent = producer
        .send(
            FutureRecord {
                key: message.key(),
                payload: message.payload(),
                ..whole
            },
            PATIENCE,
        )
        .await;
    if let Err((KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge), _)) = sent {
        let (partition, offset) = (message.partition(), message.offset());
        let why = format!(
            "{why}. It is too large to copy: see {TOPIC}, partition {partition}, offset {offset}"
        );
        sent = producer
            .send(letter(OwnedHeaders::new(), &why), PATIENCE)
            .await;
    }
    sent.map_err(|(error, _)| error)?;
    Ok(())
}

/// A send's own timeout covers only the wait for room in the local queue.
fn producer() -> Result<FutureProducer> {
    Ok(config(&[("message.timeout.ms", &PATIENCE.as_millis().to_string())]).create()?)
}

fn config(defaults: &[(&str, &str)]) -> ClientConfig {
    let settings =
        std::env::var("KAFKA").unwrap_or_else(|_| "bootstrap.servers=127.0.0.1:9092".into());
    let settings = settings
        .split_whitespace()
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    defaults
        .iter()
        .copied()
        .chain(settings)
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}
