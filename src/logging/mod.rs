//! The log, on standard error or in a file.

mod file;
mod format;

use std::sync::Arc;

use file::LogFile;
use format::Lines;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt, reload};

use crate::failure::Failure;
use crate::settings::{LogLevel, Settings};

/// The means to change the log later.
#[derive(Clone)]
pub struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    lines: Lines,
    file: Option<Arc<LogFile>>,
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

impl Log {
    pub fn start(settings: &Settings) -> Result<Self, Failure> {
        let file =
            settings.logfile.as_ref().map(|path| LogFile::open(settings.dir.join(path)).map(Arc::new)).transpose()?;
        let writer = file.clone().map_or_else(|| BoxMakeWriter::new(std::io::stderr), BoxMakeWriter::new);
        let ((filter, level), lines) = (reload::Layer::new(filter(settings.loglevel)), Lines::new(settings.log_format));
        // A closed standard error loses the line. Reporting that, on standard error, would panic.
        let layer = fmt::layer().with_writer(writer).log_internal_errors(false).event_format(lines.clone());
        tracing_subscriber::registry().with(filter).with(layer).init();
        if file.is_some() {
            let print = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                tracing::error!("{panic}");
                print(panic);
            }));
        }
        Ok(Self { level, lines, file })
    }

    /// Takes on the level and the format.
    pub fn follow(&self, settings: &Settings) {
        self.level.reload(filter(settings.loglevel)).expect("the subscriber lives as long as the process");
        self.lines.set(settings.log_format);
    }

    /// Opens the file again, if there is one.
    pub fn reopen(&self) {
        if let Some(Err(error)) = self.file.as_ref().map(|file| file.reopen()) {
            tracing::warn!("cannot open logfile again, so the log stays here: {error}");
        }
    }

    /// A failure goes to standard error in any case. This puts it in the file too.
    pub fn note(&self, Failure { message, help }: &Failure) {
        if self.file.is_some() {
            tracing::error!(help, "{message}");
        }
    }
}
