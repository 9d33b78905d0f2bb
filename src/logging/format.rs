//! How an event is written. In every format it is one line, whatever a user's text in it holds.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::settings::LogFormat;

#[derive(Clone)]
pub struct Lines(Arc<Mutex<LogFormat>>);

impl Lines {
    pub fn new(format: LogFormat) -> Self {
        Self(Arc::new(Mutex::new(format)))
    }

    pub fn set(&self, format: LogFormat) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = format;
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Lines {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (format, mut line) = (*self.0.lock().unwrap_or_else(PoisonError::into_inner), String::new());
        let pairs =
            |pair: fn(&(&str, Value)) -> String, gap| fields(event).iter().map(pair).collect::<Vec<_>>().join(gap);
        match format {
            LogFormat::Text => {
                format::format().with_target(false).format_event(context, Writer::new(&mut line), event)?
            }
            LogFormat::Logfmt => line = pairs(|(name, value)| format!("{name}={value}"), " "),
            LogFormat::Json => line = format!("{{{}}}", pairs(|(name, value)| format!("\"{name}\":{value}"), ",")),
        }
        for character in line.strip_suffix('\n').unwrap_or(&line).chars() {
            match character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
                true => write!(writer, "\\u{:04x}", u32::from(character))?,
                false => writer.write_char(character)?,
            }
        }
        writer.write_char('\n')
    }
}

fn fields(event: &Event<'_>) -> Vec<(&'static str, Value)> {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    let level = match *event.metadata().level() {
        Level::TRACE => "debug",
        Level::DEBUG => "verbose",
        Level::INFO => "notice",
        Level::WARN => "warning",
        Level::ERROR => "error",
    };
    let mut fields =
        Fields(vec![("pid", std::process::id().into()), ("timestamp", time.into()), ("level", level.into())]);
    event.record(&mut fields);
    fields.0
}

struct Fields(Vec<(&'static str, Value)>);

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.push((field.name(), value.into()));
    }
}
