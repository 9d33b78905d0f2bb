//! Lays the file over the defaults, the variables over the file and the flags over all, and reads the result.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use figment::providers::Serialized;
use figment::value::{Dict, Map};
use figment::{Figment, Metadata, Profile, Provider};

use super::error::{nearest, unknown};
use super::flags::Request;
use super::syntax::with_unit;
use super::table::{DEFINITIONS, Definition, Settings};
use super::{environment, file, flags};
use crate::failure::Failure;

#[cfg(test)]
mod tests;

/// What one source says, by the name of the setting.
pub(super) type Texts = BTreeMap<&'static str, String>;

/// What the program is to do.
pub enum Task {
    /// With warnings for the log.
    Serve(Box<Settings>, Vec<String>),
    Check {
        dir: PathBuf,
        repair: Option<PathBuf>,
    },
}

impl Task {
    /// Reads the process's arguments and environment, and the file that they name. For `--help` and `--version` it prints
    /// the answer and exits.
    pub fn load() -> Result<Self, Failure> {
        match flags::read(std::env::args_os().skip(1))? {
            Request::Serve { config, texts } => {
                let (settings, warnings) = Settings::from_sources(config, texts, std::env::vars_os())?;
                Ok(Self::Serve(Box::new(settings), warnings))
            }
            Request::Check { dir, repair } => Ok(Self::Check { dir, repair }),
            Request::Print(text) => {
                let printed = std::io::stdout().write_all(text.as_bytes());
                std::process::exit(printed.is_err().into())
            }
        }
    }
}

impl Settings {
    pub(super) fn from_sources(
        config: Option<PathBuf>,
        flags: Texts,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<(Self, Vec<String>), Failure> {
        let environment = environment::read(variables)?;
        let mut layers = defaults();
        let config = config.or(environment.config);
        if let Some(path) = config.clone() {
            let texts = file::read(&path)?;
            layers = layers.merge(Layer(Source::File(path), texts));
        }
        layers = layers.merge(Layer(Source::Environment, environment.texts)).merge(Layer(Source::Flags, flags));

        let mut settings = Self::from_layers(&layers)?;
        settings.config_file = config.and_then(|path| std::path::absolute(path).ok());
        if settings.port == 0 && settings.unixsocket.is_none() {
            return Err(Failure::new(
                format!("nothing to listen on: {} is 0, which turns TCP off", origin(&layers, "port")),
                "give another port, or a path in --unixsocket",
            ));
        }
        Ok((settings, environment.warnings))
    }

    /// For a server in another program, which listens and saves only where it is told to.
    pub fn embedded(given: Vec<(String, String)>, has_folder: bool) -> Result<Self, Failure> {
        let mut texts: Texts =
            [("port", "0".into())].into_iter().chain((!has_folder).then(|| ("save", String::new()))).collect();
        for (name, text) in given {
            let suggestion = || nearest(&name, &[]).map(|name| format!("{name:?}"));
            let definition =
                Definition::named(&name).ok_or_else(|| unknown(format!("unknown setting {name:?}"), suggestion()))?;
            texts.insert(definition.name, text);
        }
        Self::from_layers(&defaults().merge(Layer(Source::Builder, texts)))
    }

    fn from_layers(layers: &Figment) -> Result<Self, Failure> {
        let mut settings = Self::blank();
        DEFINITIONS.iter().try_for_each(|definition| settings.take(definition, layers))?;
        settings.check_together(layers).map(|()| settings)
    }

    fn take(&mut self, definition: &Definition, layers: &Figment) -> Result<(), Failure> {
        let Definition { name, default, help, read, .. } = definition;
        let text: String = layers.extract_inner(name).expect("the defaults hold text for every setting");
        // The default goes first, to fill in what the text leaves out. It can fail ("." may be gone) and still be
        // overridden; if it is not, the second reading reports it.
        let _ = read(self, default);
        read(self, &text).map_err(|reason| {
            let message = format!("cannot use {text:?} for {}: {reason}", origin(layers, name));
            Failure::new(message, format!("{name}: {help}"))
        })
    }

    fn check_together(&self, layers: &Figment) -> Result<(), Failure> {
        if let Some(max_size) = self.index_max_size.filter(|&max_size| max_size < self.index) {
            let (limit, index) = (origin(layers, "index-max-size"), origin(layers, "index"));
            return Err(Failure::new(
                format!("{limit} is {}, less than {index}, which is {}", with_unit(max_size), with_unit(self.index)),
                "raise index-max-size, set it to 0 for no limit, or lower index",
            ));
        }
        Ok(())
    }
}

fn defaults() -> Figment {
    let texts = DEFINITIONS.iter().map(|definition| (definition.name, definition.default.to_owned()));
    Figment::from(Layer(Source::Defaults, texts.collect()))
}

/// The setting's name as it is written in the source that won.
fn origin(layers: &Figment, name: &str) -> String {
    layers.find_metadata(name).map_or_else(|| name.to_owned(), |source| source.interpolate(&Profile::Default, &[name]))
}

#[derive(Clone)]
enum Source {
    Defaults,
    File(PathBuf),
    Environment,
    Flags,
    Builder,
}

struct Layer(Source, Texts);

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        let source = self.0.clone();
        Metadata::named("settings").interpolater(move |_: &Profile, keys: &[&str]| {
            let name = keys.concat();
            match &source {
                Source::Defaults => format!("the default {name}"),
                Source::File(path) => format!("{name} in {}", path.display()),
                Source::Environment => environment::variable_for(&name),
                Source::Builder => name,
                Source::Flags => format!("--{name}"),
            }
        })
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Serialized::defaults(&self.1).data()
    }
}
