//! Output, for people and for programs.

use std::{
    io::{self, Write},
    time::{Duration, SystemTime},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use clap::ValueEnum;
use idem_runtime::{
    RecordId,
    admin::{Effect, EffectState, Report, Resumption},
    store::Finding,
};
use serde_json::{Value, json};

use crate::{args::StateName, next};

#[derive(Clone, Copy)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    /// Everything in a record, its results included, the downstream keys of these names, and what to
    /// do next.
    pub fn record(self, report: &Report, downstream_keys: &[String]) -> io::Result<()> {
        let mut fields = summary(report);
        if let Some(attempt) = &report.attempt {
            fields.extend(
                attempt
                    .program
                    .as_deref()
                    .map(|program| ("program", program.into())),
            );
            fields.push((
                "step_results",
                attempt
                    .steps
                    .iter()
                    .map(|step| (&*step.name, &*step.result))
                    .collect(),
            ));
            let effects = attempt.effects.iter().map(|it| (&*it.name, effect(it)));
            fields.extend((!attempt.effects.is_empty()).then(|| ("effects", effects.collect())));
        }
        if let Some(resumption) = &report.resumption {
            fields.push(("first_started_at", time(resumption.first_started_at)));
            fields.extend(
                resumption
                    .ended
                    .map(|ended| ("ended", ended.to_string().into())),
            );
            fields.push(("parameters", parameters(resumption).collect()));
            let waits = resumption
                .waits
                .iter()
                .map(|it| (&*it.name, time(it.until)));
            fields.extend((!resumption.waits.is_empty()).then(|| ("waits_until", waits.collect())));
            for (field, is_done) in [("undos_done", true), ("undos_not_done", false)] {
                let names = resumption
                    .undos
                    .iter()
                    .filter(|undo| undo.is_done == is_done)
                    .map(|undo| &*undo.name);
                fields.extend((!resumption.undos.is_empty()).then(|| (field, names.collect())));
            }
        }
        if !downstream_keys.is_empty() {
            let keys = downstream_keys
                .iter()
                .map(|name| (name, report.downstream_key(name)));
            fields.push(("downstream_keys", keys.collect()));
        }
        if let Some(response) = report.response.as_ref().or(report.reply.as_ref()) {
            let headers = response.headers().iter();
            let headers = headers.map(|(name, value)| {
                format!("{name}: {}", String::from_utf8_lossy(value.as_bytes()))
            });
            fields.push(("headers", headers.collect()));
            fields.push(match std::str::from_utf8(response.body()) {
                Ok(text) => ("body", text.into()),
                Err(_) => (
                    "body_base64",
                    BASE64_STANDARD.encode(response.body()).into(),
                ),
            });
        }
        let choices = next::choices(report);
        if let Self::Json = self {
            let choices = choices
                .iter()
                .map(|(when, command)| json!({ "when": when, "command": command }));
            fields.push(("next", choices.collect()));
            return object(fields);
        }
        self.fields(fields)?;
        for (when, command) in &choices {
            writeln!(io::stdout(), "\n{when}:\n  {command}")?;
        }
        if !choices.is_empty() {
            writeln!(
                io::stdout(),
                "\nAdd any --url and --prefix that this command had."
            )?;
        }
        Ok(())
    }

    /// What is left of a damaged record that was released.
    pub fn absent(self, id: RecordId) -> io::Result<()> {
        self.fields(vec![
            ("id", id.to_string().into()),
            ("state", "absent".into()),
        ])
    }

    fn fields(self, fields: Vec<(&str, Value)>) -> io::Result<()> {
        if let Self::Json = self {
            return object(fields);
        }
        for (name, value) in fields {
            let lines = match &value {
                Value::Array(items) => items.iter().map(text).collect(),
                Value::Object(members) => members
                    .iter()
                    .map(|(name, value)| format!("{}: {}", printable(name), text(value)))
                    .collect(),
                value => vec![text(value)],
            };
            for line in lines {
                writeln!(io::stdout(), "{name:<19}{line}")?;
            }
        }
        Ok(())
    }

    /// One line of a listing, which leaves results out.
    pub fn row(self, report: &Report) -> io::Result<()> {
        let fields = summary(report);
        if let Self::Json = self {
            return object(fields);
        }
        let shown = fields.iter().filter_map(|(name, value)| match *name {
            "expires_in_seconds" | "attempt" | "steps" => None,
            "resume" | "tries" | "undoing" | "replied" | "next_try_seconds" | "overdue_seconds" => {
                Some(format!("{name}={}", text(value)))
            }
            _ => Some(text(value)),
        });
        writeln!(io::stdout(), "{}", shown.collect::<Vec<_>>().join("  "))
    }

    pub fn finding(self, finding: &Finding) -> io::Result<()> {
        let [topic, severity] = [
            format!("{:?}", finding.topic),
            format!("{:?}", finding.severity),
        ]
        .map(|name| name.to_lowercase());
        match self {
            Self::Json => writeln!(
                io::stdout(),
                "{}",
                json!({ "topic": topic, "severity": severity, "message": finding.message })
            ),
            Self::Text => writeln!(
                io::stdout(),
                "{severity:<9}{topic:<14}{}",
                printable(&finding.message)
            ),
        }
    }
}

fn summary(report: &Report) -> Vec<(&'static str, Value)> {
    let state = StateName::from(report.state).to_possible_value();
    let mut fields = vec![
        ("id", report.id.to_string().into()),
        (
            "state",
            state
                .as_ref()
                .map(clap::builder::PossibleValue::get_name)
                .into(),
        ),
        ("expires_in_seconds", report.expires_in.as_secs().into()),
    ];
    if let Some(attempt) = &report.attempt {
        fields.extend([
            ("attempt", attempt.number.into()),
            ("started_at", time(attempt.started_at)),
            ("method", attempt.method.clone().into()),
            ("path", attempt.path.clone().into()),
        ]);
        fields.extend((!attempt.key.is_empty()).then(|| ("key", attempt.key.clone().into())));
        fields.push((
            "steps",
            attempt.steps.iter().map(|step| &*step.name).collect(),
        ));
    }
    if let Some(resumption) = &report.resumption {
        fields.extend([
            ("resume", resumption.name.clone().into()),
            ("tries", resumption.tries.into()),
        ]);
        fields.extend(resumption.is_undoing.then(|| ("undoing", true.into())));
        fields.extend(
            resumption
                .next_try_in
                .map(|pause| ("next_try_seconds", pause.as_secs().into())),
        );
        fields.extend(
            resumption
                .overdue
                .map(|overdue| ("overdue_seconds", overdue.as_secs().into())),
        );
    }
    let replied = report.reply.as_ref().map(|reply| reply.status().as_u16());
    fields.extend(replied.map(|status| ("replied", status.into())));
    fields.extend(
        report
            .unreadable
            .map(|why| ("cause", why.to_string().into())),
    );
    fields.extend(
        report
            .response
            .iter()
            .map(|response| ("status", response.status().as_u16().into())),
    );
    fields
}

fn effect(effect: &Effect) -> String {
    let state = match effect.state {
        EffectState::TakenBack => return "taken back".into(),
        EffectState::Done => "done",
        _ => "in doubt",
    };
    let undo = match (effect.has_undo, effect.needs_no_undo) {
        (true, _) => "has an undo",
        (false, true) => "needs no undo",
        (false, false) => "has no undo",
    };
    format!("{state}, {undo}")
}

pub fn parameters(resumption: &Resumption) -> impl Iterator<Item = String> {
    let text = |bytes: &[u8]| {
        String::from_utf8(bytes.into()).unwrap_or_else(|_| BASE64_STANDARD.encode(bytes))
    };
    resumption.parameters.iter().map(move |bytes| text(bytes))
}

fn time(time: SystemTime) -> Value {
    // humantime cannot print a year past 9999.
    let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.min(latest))
        .to_string()
        .into()
}

fn object(fields: Vec<(&str, Value)>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", Value::from_iter(fields))
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), printable)
}

/// Clients wrote some of this, so it must not be able to move the cursor or forge a line.
pub fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '"' | '\'' | '\\' => printable.push(c),
            _ => printable.extend(c.escape_debug()),
        }
    }
    printable
}
