//! INFO's section on the storage tier and the object store.

use super::report::Report;
use crate::dispatch::Call;

pub fn storage(report: &mut Report, call: &Call<'_>) {
    let figures = call.store.tier_figures();
    report.field("storage_tier", u8::from(figures.is_some()));
    if let Some(figures) = figures {
        report.field("storage_cold_keys", figures.cold_keys);
        report.field("storage_cached_keys", figures.cached_keys);
        report.field("storage_segments", figures.segments);
        report.field("storage_disk_bytes", figures.disk_bytes);
        report.field("storage_live_bytes", figures.live_bytes);
        report.field("storage_fetched_keys", figures.fetched_keys);
        report.field("storage_reads", figures.reads);
        report.field("storage_failed_reads", figures.failed_reads);
        report.field("storage_spilled_bytes", figures.spilled_bytes);
        report.field("storage_compacted_bytes", figures.compacted_bytes);
        figures.error.inspect(|error| report.field("storage_error", error));
    }
    let remote = call.service.durability.remote();
    report.field("object_store", u8::from(remote.is_some()));
    if let Some(remote) = remote {
        report.field("object_store_status", if remote.error.is_some() { "err" } else { "ok" });
        report.field("object_store_current", u8::from(remote.is_current));
        report.field("object_store_pending_bytes", remote.pending_bytes);
        report.field("object_store_remote_segments", remote.remote_segments);
        report.field("object_store_uploaded_bytes", remote.uploaded_bytes);
        report.field("object_store_reads", remote.reads);
        remote.error.inspect(|error| report.field("object_store_error", error));
    }
}
