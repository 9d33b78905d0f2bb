//! INFO's text, turned into Prometheus's.

use std::collections::HashMap;
use std::fmt::Write;

use super::fields::{FAMILIES, FIELDS, Metric, Unit};

/// A field that INFO does not have, or that is no number, has no metric.
pub fn from_info(info: &str) -> String {
    let lines: Vec<(&str, &str)> = info.lines().filter_map(|line| line.split_once(':')).collect();
    let values: HashMap<&str, &str> = lines.iter().copied().collect();
    let mut text = String::from("# HELP redis_up Whether the server answers.\n# TYPE redis_up gauge\nredis_up 1\n");

    let identity =
        ["almandine_version", "redis_version", "role", "run_id", "runtime", "multiplexing_api", "maxmemory_policy"];
    let labels: Vec<String> = identity.iter().filter_map(|name| Some(label(name, values.get(name)?))).collect();
    let metric = Metric { field: "", name: "redis_instance_info", unit: Unit::One, help: "The server, in labels." };
    write_metric(&mut text, &metric, [(format!("{{{}}}", labels.join(",")), "1")]);

    for metric in FIELDS {
        write_metric(&mut text, metric, values.get(metric.field).map(|value| (String::new(), *value)));
    }
    for family in FAMILIES {
        // A name may have a colon in it, and the figures after it have none.
        let members =
            info.lines().filter_map(|line| line.rsplit_once(':')).filter(|(name, _)| name.starts_with(family.prefix));
        for metric in family.metrics {
            let samples = members.clone().filter_map(|(name, figures)| {
                let value = figures.split(',').find_map(|pair| pair.strip_prefix(metric.field)?.strip_prefix('='))?;
                let member = name.strip_prefix(family.prefix).filter(|_| family.prefix.ends_with('_')).unwrap_or(name);
                Some((format!("{{{}}}", label(family.label, member)), value))
            });
            write_metric(&mut text, metric, samples);
        }
    }
    text
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""))
}

/// Each sample is its labels and its text in INFO.
fn write_metric<'a>(text: &mut String, metric: &Metric, samples: impl IntoIterator<Item = (String, &'a str)>) {
    let Metric { name, unit, help, .. } = metric;
    let mut samples = samples.into_iter().filter_map(|(labels, value)| Some((labels, unit.convert(value)?))).peekable();
    if samples.peek().is_some() {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}");
    }
    samples.for_each(|(labels, value)| _ = writeln!(text, "{name}{labels} {value}"));
}

#[test]
fn lines_with_several_figures_get_labels_in_which_text_stays_text() {
    let text = from_info(
        "# Stats\r\nconnected_clients:3\r\nrdb_last_bgsave_status:err\r\nused_memory:lots\r\n\
         cmdstat_config|get:calls=2,usec=1500000,usec_per_call=750000.00,rejected_calls=1,failed_calls=0\r\n\
         errorstat_A\"} 1 \\:b:count=4\r\ndb3:keys=5,expires=1,avg_ttl=2500\r\n",
    );
    for line in [
        "redis_connected_clients 3",
        "redis_rdb_last_bgsave_status 0",
        "# TYPE redis_commands_total counter",
        r#"redis_commands_total{cmd="config|get"} 2"#,
        r#"redis_commands_duration_seconds_total{cmd="config|get"} 1.5"#,
        r#"redis_commands_rejected_calls_total{cmd="config|get"} 1"#,
        r#"redis_errors_total{err="A\"} 1 \\:b"} 4"#,
        r#"redis_db_keys{db="db3"} 5"#,
        r#"redis_db_avg_ttl_seconds{db="db3"} 2.5"#,
    ] {
        assert!(text.lines().any(|own| own == line), "{line} is not in\n{text}");
    }
    assert!(!text.contains("redis_memory_used_bytes"));
}
