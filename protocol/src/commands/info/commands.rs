//! INFO's sections on each command, and on each kind of error.

use super::report::Report;
use crate::dispatch::Call;
use crate::monitoring::Figures;

pub fn commandstats(report: &mut Report, Call { service, .. }: &Call<'_>) {
    for command in service.table.all() {
        let figures @ Figures { calls, rejected, failed, .. } = service.figures(command);
        let each = figures.micros_per_call();
        if calls + rejected > 0 {
            report.field(
                &format!("cmdstat_{}", command.name),
                format_args!(
                    "calls={calls},usec={:.0},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}",
                    each * calls as f64
                ),
            );
        }
    }
}

pub fn errorstats(report: &mut Report, Call { service, .. }: &Call<'_>) {
    for (code, count) in service.errors.counts() {
        report.field(&format!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencystats(report: &mut Report, Call { service, .. }: &Call<'_>) {
    for command in service.table.all().filter(|_| service.recorder.has_histograms()) {
        let buckets = service.figures(command).cumulative();
        let Some(&(longest, all)) = buckets.last() else { continue };
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| {
            let bucket = buckets.iter().find(|&&(_, calls)| calls as f64 >= share * all as f64);
            bucket.map_or(longest, |&(nanos, _)| nanos) as f64 / 1000.0
        });
        let name = format!("latency_percentiles_usec_{}", command.name);
        report.field(&name, format_args!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}"));
    }
}
