//! How fast bodies are fingerprinted, and that time and memory grow with the body and no faster.

// These are private to the library, so they are compiled in here.
#[allow(dead_code)]
#[path = "../../../idem-runtime/src/format/fingerprint/mod.rs"]
mod fingerprint;
#[allow(dead_code)]
#[path = "../../../idem-runtime/src/format/wire.rs"]
mod wire;
mod format {
    pub(crate) use crate::wire;
}

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use fingerprint::{Fingerprint, Payload};
use idem_bench::{REQUEST, spread};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const JSON: &str = "application/json";

/// A body of about `size` bytes.
fn list(size: usize, [open, comma, close]: [&str; 3], item: impl Fn(u64) -> String) -> String {
    let mut body = format!("{open}{}", item(0));
    for n in (1..).take_while(|n| *n < size as u64) {
        if body.len() >= size {
            break;
        }
        // Scattered, so that names arrive unsorted.
        body += comma;
        body += &item(n * 2_654_435_761 % 1_000_003);
    }
    body + close
}

fn orders(size: usize) -> String {
    list(size, ["[", ",", "]"], |_| REQUEST.into())
}

fn fingerprint(content_type: &str, body: &str) {
    let payload = Payload::Body {
        content_type: content_type.as_bytes(),
        bytes: black_box(body.as_bytes()),
    };
    black_box(Fingerprint::of_request("POST", "/", "", payload));
}

fn megabytes_a_second(body: &str, work: impl Fn()) -> f64 {
    let (since, mut bytes) = (Instant::now(), 0);
    while since.elapsed() < Duration::from_millis(100) {
        work();
        bytes += body.len();
    }
    bytes as f64 / 1e6 / since.elapsed().as_secs_f64()
}

fn main() {
    println!("| JSON | Fingerprint, MB/s | Against parsing to a `Value` |\n|---|---|---|");
    for (name, body) in [
        ("1 kB", orders(1_000)),
        ("200 kB", orders(200_000)),
        ("2 MB", orders(2_000_000)),
    ] {
        let parse = || {
            drop(black_box(
                serde_json::from_str::<serde_json::Value>(&body).unwrap(),
            ))
        };
        let rounds = [(); 7].map(|()| {
            (
                megabytes_a_second(&body, || fingerprint(JSON, &body)),
                megabytes_a_second(&body, parse),
            )
        });
        println!(
            "| {name} | {} | {} |",
            spread(rounds.map(|r| r.0), 0),
            spread(rounds.map(|r| r.0 / r.1), 1)
        );
    }

    type Shape = fn(usize) -> String;
    let shapes: [(&str, &str, Shape); 7] = [
        ("Orders", JSON, orders),
        ("One object, 100,000 members in 2 MB", JSON, |size| {
            list(size, ["{", ",", "}"], |n| {
                format!("\"k{n:07}\":{n:08}").replace(":0", ":1")
            })
        }),
        ("128 unsorted levels around one string", JSON, |size| {
            format!(
                "{}\"{}\"{}",
                "{\"b\":".repeat(128),
                "x".repeat(size),
                ",\"a\":0}".repeat(128)
            )
        }),
        ("Many values, each 127 unsorted levels", JSON, |size| {
            list(size, ["[", ",", "]"], |_| {
                format!("{}0{}", "{\"b\":".repeat(127), ",\"a\":0}".repeat(127))
            })
        }),
        ("One huge exponent", JSON, |size| {
            format!("1e{}", "9".repeat(size))
        }),
        (
            "A form, 200,000 pairs in 2 MB",
            "application/x-www-form-urlencoded",
            |size| list(size, ["", "&", ""], |n| format!("{n:07}=+")),
        ),
        (
            "Multipart, 35,000 parts in 2 MB",
            "multipart/form-data; boundary=b",
            |size| {
                list(size, ["--b\r\n", "\r\n--b\r\n", "\r\n--b--"], |_| {
                    "Content-Disposition: form-data; name=\"a\"\r\n\r\ntext".into()
                })
            },
        ),
    ];
    println!(
        "\n| Body | MB/s at 200 kB | MB/s at 2 MB | Peak memory a byte, at 200 kB | At 2 MB |\n|---|---|---|---|---|"
    );
    for (name, content_type, shape) in shapes {
        let [small, large] = [200_000, 2_000_000].map(shape).map(|body| {
            let before = HEAP.current_usage();
            HEAP.reset_peak_usage();
            fingerprint(content_type, &body);
            let peak = (HEAP.peak_usage() - before) as f64 / body.len() as f64;
            (
                spread(
                    [(); 5]
                        .map(|()| megabytes_a_second(&body, || fingerprint(content_type, &body))),
                    0,
                ),
                peak,
            )
        });
        println!(
            "| {name} | {} | {} | {:.1} | {:.1} |",
            small.0, large.0, small.1, large.1
        );
    }
}
