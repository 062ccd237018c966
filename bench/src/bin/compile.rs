//! The compile time that 100 annotated handlers add, with dependencies already built.

use std::{fmt::Write, fs, path::Path, process::Command, time::Instant};

use idem_bench::spread;

fn source(attribute: &str) -> String {
    let mut source =
        "#![allow(unused)] use axum::{Json, extract::Path}; use idem_runtime::{Idempotency, idempotent};\n"
            .to_owned();
    let mut routes = String::new();
    for n in 0..100 {
        let handler = format!(
            "async fn h{n}(Path(user): Path<u64>, Json(body): Json<B{n}>) -> Json<B{n}> {{ Json(body) }}"
        );
        writeln!(source, "#[derive(serde::Serialize, serde::Deserialize)] struct B{n} {{ a: String, b: u64 }}\n{attribute} {handler}").unwrap();
        write!(
            routes,
            ".route(\"/{n}/{{user}}\", axum::routing::post(h{n}))"
        )
        .unwrap();
    }
    source
        + &format!(
            "fn main() {{ std::hint::black_box(axum::Router::<()>::new(){routes}.layer(Idempotency::memory().layer())); }}"
        )
}

fn main() {
    let (bench, project) = (
        Path::new(env!("CARGO_MANIFEST_DIR")),
        tempfile::tempdir().unwrap(),
    );
    let manifest = format!(
        "[package]\nname = 'handlers'\nedition = '2024'\n[dependencies]\naxum = '0.8'\nserde = {{ version = '1', features = ['derive'] }}\nidem-runtime = {{ path = '{}' }}",
        bench.with_file_name("idem-runtime").display()
    );
    fs::create_dir(project.path().join("src")).unwrap();
    fs::write(project.path().join("Cargo.toml"), manifest).unwrap();

    println!("| 100 handlers | Plain, s | Added, s | Ratio |\n|---|---|---|---|");
    for command in ["check", "build"] {
        let seconds = |attribute| {
            fs::write(project.path().join("src/main.rs"), source(attribute)).unwrap();
            let mut cargo = Command::new("cargo");
            cargo
                .args([command, "--quiet"])
                .env("CARGO_INCREMENTAL", "0")
                .env("CARGO_TARGET_DIR", bench.join("target/handlers"));
            let since = Instant::now();
            assert!(
                cargo
                    .current_dir(project.path())
                    .status()
                    .unwrap()
                    .success()
            );
            since.elapsed().as_secs_f64()
        };
        seconds("");
        let rounds = [(); 5].map(|()| (seconds(""), seconds("#[idempotent(scope = user)]")));
        let (plain, added, ratio) = (
            rounds.map(|r| r.0),
            rounds.map(|r| r.1 - r.0),
            rounds.map(|r| r.1 / r.0),
        );
        println!(
            "| `cargo {command}` | {} | {} | {} |",
            spread(plain, 1),
            spread(added, 1),
            spread(ratio, 2)
        );
    }
}
