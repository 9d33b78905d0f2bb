//! `almandine cluster demo` and `almandine cluster rebalance`. Both are only clients of the nodes.

mod demo;
mod rebalance;
mod remote;

use std::io::{self, Write};

use clap::{Arg, ArgMatches, Command};
use remote::Access;

use crate::failure::Failure;

/// They have the names of the server's settings.
const TLS_FILES: [&str; 3] = ["tls-ca-cert-file", "tls-cert-file", "tls-key-file"];

/// What the command line asks for.
pub enum Tool {
    /// With the first port.
    Demo(u16),
    Rebalance {
        address: String,
        login: Vec<String>,
        tls_files: Vec<(String, String)>,
    },
}

impl Tool {
    pub fn subcommand() -> Command {
        let option = |name: &'static str, value: &'static str| Arg::new(name).long(name).value_name(value);
        let port =
            option("port", "NUMBER").value_parser(clap::value_parser!(u16).range(1..=55_530)).default_value("7000");
        let demo = Command::new("demo")
            .about("Runs three primaries and three replicas on loopback, with no data kept, until it is interrupted")
            .arg(port.help("The first of six ports"));
        let rebalance = Command::new("rebalance")
            .about("Gives each primary as many slots as any other, by moving them as blocks")
            .after_help("The password is taken from REDISCLI_AUTH, as redis-cli takes it.")
            .arg(Arg::new("address").value_name("HOST:PORT").required(true).help("Any node"))
            .arg(option("login", "USER").help("The user to log in as"))
            .arg(option(TLS_FILES[0], "PATH").help("Uses TLS, with these authorities"))
            .arg(option(TLS_FILES[1], "PATH").help("The certificate to show"))
            .arg(option(TLS_FILES[2], "PATH").help("Its key"));
        Command::new("cluster")
            .about("Starts a cluster to try, or evens one out")
            .subcommand_required(true)
            .subcommands([demo, rebalance])
    }

    /// `None` if the command line has neither.
    pub fn read(matches: &ArgMatches) -> Option<Self> {
        let (name, own) = matches.subcommand_matches("cluster")?.subcommand()?;
        if name == "demo" {
            return own.get_one("port").copied().map(Self::Demo);
        }
        let text = |name: &str| own.get_one::<String>(name).cloned();
        let login =
            std::env::var("REDISCLI_AUTH").ok().map(|password| text("login").into_iter().chain([password]).collect());
        let tls_files = TLS_FILES.into_iter().filter_map(|name| Some((name.into(), text(name)?))).collect();
        Some(Self::Rebalance { address: text("address")?, login: login.unwrap_or_default(), tls_files })
    }

    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Demo(port) => demo::run(port),
            Self::Rebalance { address, login, tls_files } => rebalance::run(&address, &Access::new(login, tls_files)?),
        }
    }
}

/// The work goes on whether or not anyone reads of it.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}
