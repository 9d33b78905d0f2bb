//! The `bind` setting.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::syntax::{Shape, Syntax};

/// One address to listen on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// The server starts without this address if the machine does not have it.
    pub optional: bool,
    /// CONFIG GET repeats what the user wrote.
    spelling: String,
}

pub(super) struct Addresses;

impl Syntax for Addresses {
    type Value = Vec<BindAddress>;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, _: &Self::Value) -> Result<Self::Value, String> {
        let mut addresses: Vec<BindAddress> = Vec::new();
        for word in text.split_whitespace() {
            let (host, optional) = word.strip_prefix('-').map_or((word, false), |host| (host, true));
            let ip = match host {
                "*" => Ipv4Addr::UNSPECIFIED.into(),
                "::*" => Ipv6Addr::UNSPECIFIED.into(),
                "localhost" => Ipv4Addr::LOCALHOST.into(),
                _ => host.parse().map_err(|_| format!("{host:?} is not an IP address"))?,
            };
            if addresses.iter().any(|address| address.ip == ip) {
                return Err(format!("{ip} is listed twice"));
            }
            addresses.push(BindAddress { ip, optional, spelling: word.to_owned() });
        }
        if addresses.is_empty() { Err("it names no address; port 0 turns TCP off".to_owned()) } else { Ok(addresses) }
    }

    fn show(&self, value: &Self::Value) -> String {
        value.iter().map(|address| address.spelling.as_str()).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_wildcards_and_optional_addresses() {
        let addresses = Addresses.read("*  -::* localhost -::1", &vec![]).unwrap();
        let read: Vec<_> = addresses.iter().map(|address| format!("{} {}", address.ip, address.optional)).collect();
        assert_eq!(read, ["0.0.0.0 false", ":: true", "127.0.0.1 false", "::1 true"]);
        assert_eq!(Addresses.show(&addresses), "* -::* localhost -::1");
    }

    #[test]
    fn refuses_what_cannot_be_listened_on() {
        let refusal = |text| Addresses.read(text, &vec![]).unwrap_err();
        assert_eq!(refusal("127.0.0.1:6379"), "\"127.0.0.1:6379\" is not an IP address");
        assert_eq!(refusal("localhost 127.0.0.1"), "127.0.0.1 is listed twice");
        assert!(refusal(" ").contains("no address"));
    }
}
