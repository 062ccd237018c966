//! A router on a real socket, and a client for it.

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Bytes,
    extract::Request,
    http::HeaderMap,
    middleware::{Next, from_fn},
    serve::ListenerExt,
};
use futures_util::future::BoxFuture;
use tokio::{net::TcpListener, task::JoinHandle};

pub struct Server {
    client: Client,
    in_flight: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Server {
    pub async fn start(router: Router) -> Self {
        struct InFlight(Arc<AtomicUsize>);
        impl Drop for InFlight {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        let in_flight = Arc::<AtomicUsize>::default();
        let count = in_flight.clone();
        let router = router.layer(from_fn(move |request: Request, next: Next| {
            count.fetch_add(1, SeqCst);
            let in_flight = InFlight(count.clone());
            async move { (next.run(request).await, in_flight).0 }
        }));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = Client::new(listener.local_addr().unwrap().port());
        let listener = listener.tap_io(|socket| _ = socket.set_nodelay(true));
        Self {
            client,
            in_flight,
            task: tokio::spawn(async { axum::serve(listener, router).await.unwrap() }),
        }
    }

    /// Waits until the server is working for exactly this many clients.
    pub async fn serving(&self, requests: usize) {
        crate::until(&format!("{requests} requests are in flight"), async || {
            self.in_flight.load(SeqCst) == requests
        })
        .await;
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Clone)]
pub struct Client {
    pub port: u16,
    http: reqwest::Client,
}

impl Client {
    pub fn new(port: u16) -> Self {
        Self::with(port, reqwest::Client::builder())
    }

    pub fn http2(port: u16) -> Self {
        Self::with(port, reqwest::Client::builder().http2_prior_knowledge())
    }

    fn with(port: u16, builder: reqwest::ClientBuilder) -> Self {
        let builder = builder
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_mins(1));
        Self {
            port,
            http: builder.build().unwrap(),
        }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn request(&self, method: &str, path: &str) -> Call {
        Call(self.http.request(method.parse().unwrap(), self.url(path)))
    }

    pub fn post(&self, path: &str, key: &str) -> Call {
        self.request("POST", path).header("Idempotency-Key", key)
    }

    /// Retries as a client should, and returns the first answer that is not a 409 or a 503.
    pub async fn retry(&self, path: &str, key: &str) -> Reply {
        crate::eventually("a retry is answered", async || {
            self.post(path, key)
                .send()
                .await
                .ok()
                .filter(|reply| !matches!(reply.status, 409 | 503))
        })
        .await
    }
}

/// A request. Await it for its reply.
pub struct Call(pub reqwest::RequestBuilder);

impl Call {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub fn body(self, content_type: &str, body: impl Into<reqwest::Body>) -> Self {
        Self(self.header("Content-Type", content_type).0.body(body))
    }

    pub fn json(self, body: &str) -> Self {
        self.body("application/json", body.to_owned())
    }

    pub async fn send(self) -> reqwest::Result<Reply> {
        let response = self.0.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply {
            status,
            headers,
            body: response.bytes().await?,
        })
    }

    /// Sends it in the background. Aborting the task hangs up.
    pub fn spawn(self) -> JoinHandle<Reply> {
        tokio::spawn(self.into_future())
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.send().await.unwrap() })
    }
}

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The status, and then `replayed`, a rejection's code, or nothing for a handler's own answer.
    pub fn verdict(&self) -> String {
        if self
            .headers
            .get("idempotent-replayed")
            .is_some_and(|value| value == "true")
        {
            format!("{} replayed", self.status)
        } else if self
            .headers
            .get("content-type")
            .is_some_and(|value| value == "application/problem+json")
        {
            format!("{} {}", self.status, self.json()["code"].as_str().unwrap())
        } else {
            self.status.to_string()
        }
    }

    #[track_caller]
    pub fn is(self, verdict: &str) -> Self {
        assert_eq!(
            self.verdict(),
            verdict,
            "{:.500}",
            String::from_utf8_lossy(&self.body)
        );
        self
    }

    #[track_caller]
    pub fn says(&self, text: &str) {
        assert_eq!(self.text(), text);
    }
}
