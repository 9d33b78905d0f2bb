//! `--check-config`: the settings in force, in the format of redis.conf.

use super::redis_conf;
use super::table::{Definition, Kind, Settings};

impl Settings {
    /// Every setting of our own, and the others that have been given. Passwords are left out.
    pub fn listing(&self) -> String {
        let lines = |definition: &Definition| match definition.kind {
            Kind::Own(_) if definition.shape.is_secret() && !definition.show(self).is_empty() => {
                vec![format!("# {} is set, and is not shown", definition.name)]
            }
            Kind::Own(_) => redis_conf::spell(definition, definition.name, self),
            Kind::Inert if self.inert.contains_key(definition.name) => {
                vec![format!("# {} has no effect", definition.name)]
            }
            _ => Vec::new(),
        };
        Definition::all().flat_map(lines).map(|line| line + "\n").collect()
    }
}
