//! Headless Chromium, through WebDriver.

use std::{os::unix::process::CommandExt, process::Command, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use rustix::process::{Pid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Client, Process, Signal, free_port};

pub struct Browser {
    client: Client,
    session: String,
    driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let (port, profile) = (free_port(), TempDir::new().unwrap());
        let driver = Process::spawn(
            Command::new("chromedriver")
                .arg(format!("--port={port}"))
                .process_group(0),
        );
        let mut args = format!(
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
             --disable-sync --disable-dev-shm-usage --no-proxy-server --window-size=1180,1100 --user-data-dir={}",
            profile.path().display()
        );
        // Chromium's sandbox does not start as root.
        if rustix::process::geteuid().is_root() {
            args += " --no-sandbox";
        }
        let driver = driver.listening(port).await;
        let mut browser = Self {
            client: Client::new(port),
            session: String::new(),
            driver,
            _profile: profile,
        };
        let options =
            json!({ "goog:chromeOptions": { "args": args.split(' ').collect::<Vec<_>>() } });
        let session = browser
            .command("", json!({ "capabilities": { "alwaysMatch": options } }))
            .await;
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser.command("/url", json!({ "url": url })).await;
        browser
    }

    async fn command(&self, path: &str, body: Value) -> Value {
        let reply = self
            .client
            .request("POST", &format!("/session{}{path}", self.session))
            .json(&body.to_string())
            .await;
        reply.is("200").json()["value"].take()
    }

    /// Runs the body of an async function.
    pub async fn run(&self, script: &str) -> Value {
        self.command(
            "/execute/sync",
            json!({ "script": format!("return (async () => {{ {script} }})()"), "args": [] }),
        )
        .await
    }

    /// Runs `script` until it returns something other than nothing or `false`.
    pub async fn eventually(&self, what: &str, script: &str) -> Value {
        crate::eventually(what, async || {
            // Each run takes the browser's time, which the page needs too.
            tokio::time::sleep(Duration::from_millis(100)).await;
            Some(self.run(script).await).filter(|value| !value.is_null() && value != false)
        })
        .await
    }

    /// Calls a method of the `DevTools` protocol.
    pub async fn devtools(&self, method: &str, parameters: Value) {
        self.command(
            "/goog/cdp/execute",
            json!({ "cmd": method, "params": parameters }),
        )
        .await;
    }

    pub async fn click(&self, selector: &str) {
        let found = self
            .command(
                "/element",
                json!({ "using": "css selector", "value": selector }),
            )
            .await;
        let element = found
            .as_object()
            .and_then(|found| found.values().next()?.as_str())
            .unwrap();
        self.command(&format!("/element/{element}/click"), json!({}))
            .await;
    }

    pub async fn reload(&self) {
        self.command("/refresh", json!({})).await;
    }

    pub async fn screenshot(&self) -> Vec<u8> {
        let reply = self
            .client
            .request("GET", &format!("/session{}/screenshot", self.session))
            .await;
        BASE64_STANDARD
            .decode(reply.json()["value"].as_str().unwrap())
            .unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The browser is in the group that the driver leads.
        if let Some(driver) = Pid::from_raw(self.driver.id().cast_signed()) {
            _ = kill_process_group(driver, Signal::KILL);
        }
    }
}
