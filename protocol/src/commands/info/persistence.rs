//! INFO's section on the disk. A checkpoint stands for both of Redis's files.

use std::time::Duration;

use almandine_core::durable::{Loading, Standing};

use super::report::Report;
use crate::dispatch::Call;

pub fn persistence(report: &mut Report, call: &Call<'_>) {
    let status = call.service.durability.status();
    report.field("loading", u8::from(status.loading.is_some()));
    report.field("async_loading", 0);
    if let Some(Loading { began, read_bytes, total_bytes }) = status.loading {
        let (share, seconds) =
            (read_bytes as f64 / total_bytes.max(1) as f64, (call.store.now().0 - began.0) as f64 / 1000.0);
        report.field("loading_start_time", began.0 / 1000);
        report.field("loading_total_bytes", total_bytes);
        report.field("loading_loaded_bytes", read_bytes);
        report.field("loading_loaded_perc", format_args!("{:.2}", 100.0 * share));
        report.field("loading_eta_seconds", if read_bytes == 0 { 1 } else { (seconds / share - seconds) as u64 });
    }
    let all = || status.running.map(|(purposes, _)| purposes).into_iter().chain(status.requested);
    let seconds = |span: Option<Duration>| span.map_or(-1, |span| span.as_secs() as i64);
    let verdict = |error: &Option<String>| if error.is_some() { "err" } else { "ok" };
    report.field("rdb_changes_since_last_save", status.changes);
    report.field("rdb_bgsave_in_progress", u8::from(all().any(|purposes| purposes.save || !purposes.rewrite)));
    report.field("rdb_last_save_time", status.saved_at.0 / 1000);
    report.field("rdb_last_bgsave_status", verdict(&status.save_error));
    report.field("rdb_last_bgsave_time_sec", seconds(status.save_took));
    report.field("rdb_current_bgsave_time_sec", seconds(status.running.map(|(_, since)| since.elapsed())));
    report.field("rdb_saves", status.saves);
    report.field("aof_enabled", u8::from(status.has_log));
    report.field("aof_rewrite_in_progress", u8::from(all().any(|purposes| purposes.rewrite)));
    report.field("aof_rewrite_scheduled", 0);
    report.field("aof_last_bgrewrite_status", verdict(&status.save_error));
    report.field("aof_last_write_status", verdict(&status.log_error));
    if status.has_log {
        report.field("aof_current_size", status.checkpoint_bytes + status.log_bytes);
        report.field("aof_base_size", status.checkpoint_bytes);
    }
    report.field("writes_refused", u8::from(call.service.durability.standing() == Standing::ReadOnly));
    for (name, error) in [("checkpoint_error", &status.save_error), ("oplog_error", &status.log_error)] {
        error.as_ref().inspect(|error| report.field(name, error));
    }
}
