//! The `client-output-buffer-limit` setting.

use almandine_protocol::OutputLimit;

use super::syntax::{Shape, Syntax, redis_bytes};

/// How many unsent bytes a client of each class may have.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

fn read_limit(hard: &str, soft: &str, seconds: &str) -> Option<OutputLimit> {
    Some(OutputLimit {
        hard_bytes: redis_bytes(hard)?,
        soft_bytes: redis_bytes(soft)?,
        // Bounded so that adding it to an instant cannot overflow.
        soft_seconds: seconds.parse::<u32>().ok()?.into(),
    })
}

/// Groups of `CLASS HARD SOFT SECONDS`. A class that is left out keeps its limits.
pub(super) struct OutputLimitsByClass;

impl Syntax for OutputLimitsByClass {
    type Value = OutputLimits;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, current: &OutputLimits) -> Result<OutputLimits, String> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        let mut limits = *current;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut limits.normal,
                "replica" | "slave" => &mut limits.replica,
                "pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".to_owned()),
            };
            *limit = read_limit(hard, soft, seconds)
                .ok_or("Error in hard, soft or soft_seconds setting in buffer limit configuration.")?;
        }
        Ok(limits)
    }

    fn show(&self, value: &OutputLimits) -> String {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, limit)| format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds))
            .join(" ")
    }

    fn lines(&self, value: &OutputLimits) -> Vec<Vec<String>> {
        Shape::List.lines(self.show(value)).concat().chunks(4).map(<[String]>::to_vec).collect()
    }
}
