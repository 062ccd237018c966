//! Which requests `list` and `--all` choose.

use std::time::SystemTime;

use clap::Args;
use idem_runtime::admin::Report;

/// A completed record has none of these, so any of them leaves it out.
#[derive(Args)]
pub struct Filter {
    /// Only requests to this path, or to a pattern such as '/orders/{id}/pay'. For a job, give its
    /// namespace
    #[arg(long)]
    route: Option<String>,
    /// Only requests that came since this time, such as 2026-12-31T09:30:00Z, or within this long,
    /// such as 90m
    #[arg(long, value_parser = time, value_name = "TIME")]
    since: Option<SystemTime>,
    /// Only requests that came before this time, or more than this long ago
    #[arg(long, value_parser = time, value_name = "TIME")]
    until: Option<SystemTime>,
    /// Only those of the handler that `resume` has under this name
    #[arg(long)]
    name: Option<String>,
    /// Only those of this program, where several have no prefix
    #[arg(long)]
    program: Option<String>,
}

impl Filter {
    pub fn chooses(&self, record: &Report) -> bool {
        let attempt = record.attempt.as_ref();
        let resumption = record.resumption.as_ref();
        let came = resumption
            .map(|saved| saved.first_started_at)
            .or(attempt.map(|last| last.started_at));
        self.route
            .as_ref()
            .is_none_or(|route| attempt.is_some_and(|last| matches(route, &last.path)))
            && self
                .since
                .is_none_or(|since| came.is_some_and(|came| came >= since))
            && self
                .until
                .is_none_or(|until| came.is_some_and(|came| came < until))
            && self
                .name
                .as_ref()
                .is_none_or(|name| resumption.is_some_and(|saved| saved.name == *name))
            && (self.program.is_none() || attempt.is_some_and(|last| last.program == self.program))
    }
}

/// As in axum, `{id}` stands for one segment, and `{*rest}` for all that follow.
fn matches(route: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    for wanted in route.split('/') {
        match segments.next() {
            Some(segment) if segment == wanted => {}
            None | Some("") => return false,
            Some(_) if wanted.starts_with("{*") => return true,
            Some(_) if wanted.starts_with('{') && wanted.ends_with('}') => {}
            Some(_) => return false,
        }
    }
    segments.next().is_none()
}

fn time(text: &str) -> Result<SystemTime, &'static str> {
    let ago = || SystemTime::now().checked_sub(humantime::parse_duration(text).ok()?);
    let time = humantime::parse_rfc3339(text).ok().or_else(ago);
    time.ok_or("expected a time in UTC, such as 2026-12-31T09:30:00Z, or how long ago, such as 90m")
}
