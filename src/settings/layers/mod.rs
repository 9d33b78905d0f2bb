//! Lays the file over the defaults, the variables over the file and the flags over all, and reads the result.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use figment::value::{Dict, Map, Value};
use figment::{Figment, Metadata, Profile, Provider};

use super::error::{nearest, unknown};
use super::file::Entries;
use super::flags::Request;
use super::syntax::with_unit;
use super::table::{DEFINITIONS, Definition, Settings};
use super::{environment, file, flags};
use crate::failure::Failure;

#[cfg(test)]
mod files;
#[cfg(test)]
mod tests;

/// What one source says, by the name of the setting.
pub(super) type Texts = BTreeMap<&'static str, String>;

/// What a source says of one setting.
#[derive(Clone)]
pub(super) enum Given {
    Text(String),
    /// The words of its lines in a redis.conf.
    Lines(Vec<Vec<String>>),
}

impl Given {
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Lines(lines) => lines.concat().join(" "),
        }
    }

    /// `origin` names the setting and its source, for an error.
    pub fn read_into(
        &self,
        settings: &mut Settings,
        definition: &Definition,
        origin: impl FnOnce() -> String,
    ) -> Result<(), Failure> {
        let Definition { name, default, help, shape, .. } = definition;
        // The default goes first, to fill in what the text leaves out. It can fail ("." may be gone) and still be
        // overridden; if it is not, the second reading reports it.
        let _ = definition.read(settings, &Self::Text((*default).into()));
        definition.read(settings, self).map_err(|reason| {
            // An address may have a password in it.
            let text = Some(self.text()).filter(|text| !shape.is_secret() && !text.contains("://"));
            let value = text.map_or_else(|| "the value".into(), |text| format!("{text:?}"));
            Failure::new(format!("cannot use {value} for {}: {reason}", origin()), format!("{name}: {help}"))
        })
    }
}

/// What the program is to do.
pub enum Task {
    /// With warnings for the log.
    Serve(Box<Settings>, Vec<String>),
    /// `--check-config`, with the same warnings.
    List(Box<Settings>, Vec<String>),
    Check {
        dir: PathBuf,
        repair: Option<PathBuf>,
    },
    Transfer(crate::transfer::Transfer),
    Cluster(crate::cluster::Tool),
}

impl Task {
    /// Reads the process's arguments and environment, and the file that they name. For `--help` and `--version` it prints
    /// the answer and exits.
    pub fn load() -> Result<Self, Failure> {
        match flags::read(std::env::args_os().skip(1))? {
            Request::Serve { config, texts, only_lists } => {
                let (settings, warnings) = Settings::from_sources(config, texts, std::env::vars_os())?;
                Ok(if only_lists { Self::List } else { Self::Serve }(Box::new(settings), warnings))
            }
            Request::Check { dir, repair } => Ok(Self::Check { dir, repair }),
            Request::Transfer(transfer) => Ok(Self::Transfer(transfer)),
            Request::Cluster(tool) => Ok(Self::Cluster(tool)),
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
        let (mut layers, mut warnings) = (defaults(), environment.warnings);
        let started_in = std::env::current_dir().unwrap_or_default();
        let config = config.or(environment.config);
        if let Some(path) = config.clone() {
            let entries = file::read(&path, &started_in)?;
            if entries.contains_key("user") && flags.contains_key("user") {
                warnings.push(format!("ignoring the users in {}: --user replaces them all", path.display()));
            }
            layers = layers.merge(FileLayer(entries));
        }
        layers = layers.merge(Layer(Source::Environment, environment.texts)).merge(Layer(Source::Flags, flags));

        let mut settings = Self::from_layers(&layers)?;
        settings.config_file = config.and_then(|path| std::path::absolute(path).ok());
        settings.started_in = started_in;
        warnings.extend(inert_warning(settings.inert.keys().copied()));
        if settings.port == 0 && settings.tls_port == 0 && settings.unixsocket.is_none() {
            return Err(Failure::new(
                format!("nothing to listen on: {} is 0, which turns TCP off", origin(&layers, "port")),
                "give another port, or a path in --unixsocket",
            ));
        }
        Ok((settings, warnings))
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
        let settings = Self::from_layers(&defaults().merge(Layer(Source::Builder, texts)))?;
        inert_warning(settings.inert.keys().copied()).inspect(|warning| tracing::warn!("{warning}"));
        Ok(settings)
    }

    fn from_layers(layers: &Figment) -> Result<Self, Failure> {
        let mut settings = Self::blank();
        Definition::all().try_for_each(|definition| settings.take(definition, layers))?;
        settings.check_together(layers).map(|()| settings)
    }

    fn take(&mut self, definition: &Definition, layers: &Figment) -> Result<(), Failure> {
        // The defaults have only our own settings.
        let Ok(value) = layers.find_value(definition.name) else { return Ok(()) };
        let given = match value {
            Value::String(_, text) => Given::Text(text),
            lines => Given::Lines(lines.deserialize().expect("a layer holds text or lines")),
        };
        given.read_into(self, definition, || origin(layers, definition.name))
    }

    fn check_together(&self, layers: &Figment) -> Result<(), Failure> {
        if let Some(max_size) = self.index_max_size.filter(|&max_size| max_size < self.index) {
            let (limit, index) = (origin(layers, "index-max-size"), origin(layers, "index"));
            return Err(Failure::new(
                format!("{limit} is {}, less than {index}, which is {}", with_unit(max_size), with_unit(self.index)),
                "raise index-max-size, set it to 0 for no limit, or lower index",
            ));
        }
        let ports = [("port", self.port), ("tls-port", self.tls_port), ("metrics-port", self.metrics_port)];
        for (first, second) in [(0, 1), (0, 2), (1, 2)].map(|(first, second)| (ports[first], ports[second])) {
            if first.1 == second.1 && first.1 != 0 {
                let message =
                    format!("{} and {} are both {}", origin(layers, first.0), origin(layers, second.0), first.1);
                return Err(Failure::new(message, "give each a port of its own, or 0 to turn it off"));
            }
        }
        Ok(())
    }
}

/// One line for all of these settings, if there is any.
pub(super) fn inert_warning<'a>(names: impl Iterator<Item = &'a str>) -> Option<String> {
    let names = names.collect::<Vec<_>>().join(", ");
    (!names.is_empty()).then(|| format!("these settings of Redis's have no effect here: {names}"))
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
                Source::Environment => environment::variable_for(&name),
                Source::Builder => name,
                Source::Flags => format!("--{name}"),
            }
        })
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        Ok(Profile::Default.collect(self.1.iter().map(|(&name, text)| (name.into(), text.clone().into())).collect()))
    }
}

/// A file in either format, with all that it includes.
struct FileLayer(Entries);

impl Provider for FileLayer {
    fn metadata(&self) -> Metadata {
        let entries = self.0.clone();
        Metadata::named("file").interpolater(move |_: &Profile, keys: &[&str]| {
            let name = keys.concat();
            format!("{name} in {}", entries.get(&*name).map_or("the file", |entry| &entry.place))
        })
    }

    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        let value = |given: &Given| match given {
            Given::Text(text) => Value::from(text.clone()),
            Given::Lines(lines) => Value::from(lines.clone()),
        };
        Ok(Profile::Default.collect(self.0.iter().map(|(&name, entry)| (name.into(), value(&entry.given))).collect()))
    }
}
