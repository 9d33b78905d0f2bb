//! The `almandine` program.

mod settings;

use std::process::ExitCode;

use almandine_protocol::Configuration;

use crate::settings::{LiveSettings, Settings};

fn main() -> ExitCode {
    match Settings::load() {
        Ok((settings, warnings)) => {
            for warning in warnings {
                eprintln!("warning: {warning}");
            }
            for (name, value) in LiveSettings::new(settings, Box::new(|_| Ok(()))).entries() {
                println!("{name} {value:?}");
            }
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
