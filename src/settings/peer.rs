//! The settings that say where another server is.

use almandine_protocol::replication::Address;

use super::syntax::{Shape, Syntax};

/// A name or an IP address, or nothing.
pub(super) struct Host;

impl Syntax for Host {
    type Value = String;
    const SHAPE: Shape = Shape::Word;

    fn read(&self, text: &str, _: &String) -> Result<String, String> {
        let is_fit = text.is_empty() || Address::is_fit_host(text.as_bytes());
        is_fit.then(|| text.into()).ok_or_else(|| "the host is neither a name nor an address".into())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// `HOST PORT`, or `no one`, or nothing.
pub(super) struct Primary;

impl Syntax for Primary {
    type Value = Option<Address>;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, _: &Option<Address>) -> Result<Option<Address>, String> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case("no") && one.eq_ignore_ascii_case("one") => Ok(None),
            [host, port] => {
                let port = port.parse().map_err(|_| "the port must be a number up to 65535")?;
                Ok(Some(Address { host: Host.read(host, &String::new())?, port }))
            }
            _ => Err("it takes a host and a port, with a space between them".into()),
        }
    }

    fn show(&self, value: &Option<Address>) -> String {
        value.as_ref().map_or_else(String::new, |Address { host, port }| format!("{host} {port}"))
    }
}
