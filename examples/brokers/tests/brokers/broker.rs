//! The stand-ins: librdkafka's mock cluster, and moto.

use std::{collections::BTreeMap, process::Command, time::Duration};

use idem_tests::{Process, Proxy, aws, free_port, installed};
use rdkafka::{
    ClientConfig, Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    message::{Header, Headers, OwnedHeaders},
    mocking::MockCluster,
    producer::{DefaultProducerContext, FutureProducer, FutureRecord},
    types::RDKafkaRespErr,
};
use serde_json::{Value, json};

const LIVE: &str = "payouts";
const DEAD: &str = "payouts-dead";
const PARTITIONS: i32 = 2;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Message {
    pub body: String,
    /// Or attributes.
    pub headers: BTreeMap<String, Vec<u8>>,
}

pub enum Broker {
    Kafka {
        cluster: MockCluster<'static, DefaultProducerContext>,
        observer: BaseConsumer,
    },
    Sqs {
        port: u16,
        _moto: Process,
    },
}

fn kafka_config(cluster: &MockCluster<'static, DefaultProducerContext>) -> ClientConfig {
    ClientConfig::new()
        .set("bootstrap.servers", cluster.bootstrap_servers())
        .set("message.max.bytes", "4000000")
        .clone()
}

async fn sqs(port: u16, action: &str, queue: &str, mut body: Value) -> Value {
    body["QueueUrl"] = format!("http://127.0.0.1:{port}/123456789012/{queue}").into();
    let (status, reply) = aws::call(port, "sqs", &format!("AmazonSQS.{action}"), &body)
        .await
        .unwrap();
    assert_eq!(status, 200, "{action}: {reply}");
    reply
}

async fn create_queue(port: u16, name: &str) {
    sqs(
        port,
        "CreateQueue",
        name,
        json!({ "QueueName": name, "Attributes": { "VisibilityTimeout": "1" } }),
    )
    .await;
}

impl Broker {
    pub fn kafka() -> Self {
        let cluster = MockCluster::new(1).unwrap();
        cluster.create_topic(LIVE, PARTITIONS, 1).unwrap();
        cluster.create_topic(DEAD, 1, 1).unwrap();
        // It reads the group's offsets, and never joins it or commits.
        let mut config = kafka_config(&cluster);
        let observer = config
            .set("group.id", "payouts")
            .set("enable.auto.commit", "false")
            .create()
            .unwrap();
        Self::Kafka { cluster, observer }
    }

    /// Its visibility timeout is a second, which is shorter than any job that the bank holds.
    pub async fn sqs() -> Self {
        let (port, mut command) = (free_port(), Command::new(installed("moto/bin/moto_server")));
        command
            .args(["-H", "127.0.0.1", "-p", &port.to_string()])
            .envs(aws::env(port));
        let moto = Process::spawn(&mut command).listening(port).await;
        create_queue(port, LIVE).await;
        create_queue(port, DEAD).await;
        Self::Sqs { port, _moto: moto }
    }

    /// Points the example at this broker.
    pub fn aim(&self, command: &mut Command) {
        match self {
            Self::Kafka { cluster, .. } => {
                let hurry =
                    "session.timeout.ms=6000 heartbeat.interval.ms=500 auto.commit.interval.ms=100";
                command.arg("kafka").env(
                    "KAFKA",
                    format!("bootstrap.servers={} {hurry}", cluster.bootstrap_servers()),
                )
            }
            Self::Sqs { port, .. } => command
                .arg("sqs")
                .env("AWS_ENDPOINT_URL_SQS", format!("http://127.0.0.1:{port}")),
        };
    }

    /// As some other producer would. On Kafka these share a partition, so each is in the way of the
    /// next.
    pub async fn send(&self, Message { body, headers }: &Message) {
        match self {
            Self::Kafka { cluster, .. } => {
                let add = |all: OwnedHeaders, (key, value): (&String, &Vec<u8>)| {
                    all.insert(Header {
                        key,
                        value: Some(value),
                    })
                };
                let headers = headers.iter().fold(OwnedHeaders::new(), add);
                let record = FutureRecord::<(), _>::to(LIVE)
                    .partition(0)
                    .payload(body)
                    .headers(headers);
                kafka_config(cluster)
                    .create::<FutureProducer>()
                    .unwrap()
                    .send(record, PATIENCE)
                    .await
                    .unwrap();
            }
            Self::Sqs { port, .. } => {
                let attribute = |value| json!({ "DataType": "String", "StringValue": String::from_utf8_lossy(value) });
                let attributes: BTreeMap<_, _> = headers
                    .iter()
                    .map(|(name, value)| (name, attribute(value)))
                    .collect();
                sqs(
                    *port,
                    "SendMessage",
                    LIVE,
                    json!({ "MessageBody": body, "MessageAttributes": attributes }),
                )
                .await;
            }
        }
    }

    /// rdkafka takes only text for a header's name, so this one is changed on its way. The mock
    /// checks no checksum, and by default nor does a consumer.
    pub async fn send_with_a_raw_header(&self, name: &str, value: &str, body: &str) {
        let Self::Kafka { cluster, .. } = self else {
            panic!("only Kafka has such headers")
        };
        let servers = cluster.bootstrap_servers();
        let port: u16 = servers.rsplit_once(':').unwrap().1.parse().unwrap();
        let proxy = Proxy::to(port).await;
        let address = |port: u16| [&b"127.0.0.1\0\0"[..], &port.to_be_bytes()].concat();
        proxy.rewrite(address(port), address(proxy.port));
        proxy.rewrite_requests("raw-name", b"raw-\xff\xfe\xfd\xfc");
        let headers = [(name, value), ("raw-name", "x")].map(|(key, value)| Header {
            key,
            value: Some(value),
        });
        let headers = headers
            .into_iter()
            .fold(OwnedHeaders::new(), OwnedHeaders::insert);
        let record = FutureRecord::<(), _>::to(LIVE)
            .payload(body)
            .headers(headers);
        let producer = ClientConfig::new()
            .set("bootstrap.servers", format!("127.0.0.1:{}", proxy.port))
            .create::<FutureProducer>();
        producer.unwrap().send(record, PATIENCE).await.unwrap();
    }

    pub async fn refuse_dead_letters(&self, refuses: bool) {
        match self {
            Self::Kafka { cluster, .. } if refuses => {
                cluster
                    .topic_error(
                        DEAD,
                        RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
                    )
                    .unwrap();
            }
            Self::Kafka { cluster, .. } => {
                cluster
                    .topic_error(DEAD, RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR)
                    .unwrap();
            }
            Self::Sqs { port, .. } if refuses => {
                _ = sqs(*port, "DeleteQueue", DEAD, json!({})).await;
            }
            Self::Sqs { port, .. } => create_queue(*port, DEAD).await,
        }
    }

    /// Whether every message has been committed, or deleted.
    pub async fn is_drained(&self) -> bool {
        tokio::time::sleep(Duration::from_millis(100)).await;
        match self {
            Self::Kafka { observer, .. } => (0..PARTITIONS).all(|partition| {
                let (_, end) = observer
                    .fetch_watermarks(LIVE, partition, PATIENCE)
                    .unwrap();
                let mut list = TopicPartitionList::new();
                list.add_partition(LIVE, partition);
                let committed = observer.committed_offsets(list, PATIENCE).unwrap();
                end == 0 || committed.elements()[0].offset() == Offset::Offset(end)
            }),
            Self::Sqs { port, .. } => {
                let counts = [
                    "ApproximateNumberOfMessages",
                    "ApproximateNumberOfMessagesNotVisible",
                ];
                // Moto takes the two counts in turn, and both miss a message that becomes visible
                // in between.
                for _ in 0..3 {
                    let reply = sqs(
                        *port,
                        "GetQueueAttributes",
                        LIVE,
                        json!({ "AttributeNames": counts }),
                    )
                    .await;
                    if counts.iter().any(|count| reply["Attributes"][count] != "0") {
                        return false;
                    }
                }
                true
            }
        }
    }

    /// All that there have been, in any order.
    pub async fn dead_letters(&self) -> Vec<Message> {
        match self {
            Self::Kafka { observer, .. } => {
                let (_, end) = observer.fetch_watermarks(DEAD, 0, PATIENCE).unwrap();
                let mut list = TopicPartitionList::new();
                list.add_partition_offset(DEAD, 0, Offset::Beginning)
                    .unwrap();
                observer.assign(&list).unwrap();
                let read = |_| {
                    let message = observer.poll(PATIENCE).unwrap().unwrap();
                    let headers = message
                        .headers()
                        .unwrap()
                        .iter()
                        .map(|one| (one.key.into(), one.value.unwrap().into()));
                    Message {
                        body: String::from_utf8_lossy(message.payload().unwrap_or_default()).into(),
                        headers: headers.collect(),
                    }
                };
                (0..end).map(read).collect()
            }
            Self::Sqs { port, .. } => {
                let (mut all, mut handles) = (Vec::new(), Vec::new());
                let receive = json!({ "MessageAttributeNames": ["All"], "VisibilityTimeout": 600 });
                while let Some(message) =
                    sqs(*port, "ReceiveMessage", DEAD, receive.clone()).await["Messages"].get(0)
                {
                    let attributes = message["MessageAttributes"].as_object().unwrap().iter();
                    let headers = attributes.map(|(name, value)| {
                        (name.clone(), value["StringValue"].as_str().unwrap().into())
                    });
                    all.push(Message {
                        body: message["Body"].as_str().unwrap().into(),
                        headers: headers.collect(),
                    });
                    handles.push(message["ReceiptHandle"].clone());
                }
                for handle in handles {
                    let show = json!({ "ReceiptHandle": handle, "VisibilityTimeout": 0 });
                    sqs(*port, "ChangeMessageVisibility", DEAD, show).await;
                }
                all
            }
        }
    }
}
