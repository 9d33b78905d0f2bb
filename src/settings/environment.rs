//! The `ALMANDINE_*` variables.
//!
//! The prefix is not ours alone: Kubernetes and Docker make variables from the name of a service, such as
//! `ALMANDINE_SERVICE_HOST`. So only a name that is close to a setting's counts as a mistake.

use std::ffi::OsString;
use std::path::PathBuf;

use super::error::{nearest, unknown};
use super::layers::Texts;
use super::table::Definition;
use crate::failure::Failure;

const PREFIX: &str = "ALMANDINE_";
const RESERVED_FOR_TESTS: &str = "ALMANDINE_TEST_";

#[derive(Default)]
pub(super) struct Environment {
    pub config: Option<PathBuf>,
    pub texts: Texts,
    pub warnings: Vec<String>,
}

/// The variable that holds the setting `name`.
pub(super) fn variable_for(name: &str) -> String {
    format!("{PREFIX}{}", name.replace('-', "_").to_ascii_uppercase())
}

pub(super) fn read(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Result<Environment, Failure> {
    let mut environment = Environment::default();
    for (variable, value) in variables {
        let variable = variable.to_string_lossy();
        let Some(suffix) = variable.strip_prefix(PREFIX).filter(|_| !variable.starts_with(RESERVED_FOR_TESTS)) else {
            continue;
        };
        if suffix == "CONFIG" {
            environment.config = (!value.is_empty()).then(|| value.into());
        } else if suffix.ends_with("PORT") && value.as_encoded_bytes().starts_with(b"tcp://") {
            environment.warnings.push(format!("ignoring {variable}: it holds a container link's address, not a port"));
        } else if suffix == "USER" {
            // It is far more likely the name that a client logs in with.
            environment.warnings.push(format!("ignoring {variable}: users come from a file or from --user"));
        } else if let Some(definition) =
            Definition::all().find(|each| each.names().any(|name| variable_for(name) == variable))
        {
            let text = value.into_string().map_err(|_| {
                Failure::new(format!("the variable {variable} is not valid UTF-8"), "set it to UTF-8 text")
            })?;
            environment.texts.insert(definition.name, text);
        } else if let Some(name) = nearest(suffix, &["config"]) {
            let message = format!("unknown variable {variable} in the environment");
            return Err(unknown(message, Some(variable_for(name))));
        } else {
            environment.warnings.push(format!("ignoring {variable}: no setting has this name"));
        }
    }
    Ok(environment)
}
