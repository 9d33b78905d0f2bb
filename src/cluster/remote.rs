//! A connection to a node.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use almandine_protocol::Value;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::failure::Failure;
use crate::settings::Settings;
use crate::tls::Certificates;

const PATIENCE: Duration = Duration::from_secs(30);

/// How to get in.
#[derive(Default)]
pub struct Access {
    /// The arguments of AUTH, if any.
    login: Vec<String>,
    tls: Option<Arc<ClientConfig>>,
}

impl Access {
    pub fn new(login: Vec<String>, mut tls_files: Vec<(String, String)>) -> Result<Self, Failure> {
        tls_files.extend((!tls_files.is_empty()).then(|| ("tls-cluster".into(), "yes".into())));
        Ok(Self { login, tls: Certificates::load(&Settings::embedded(tls_files, false)?)?.current().to_nodes })
    }
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub struct Remote {
    address: String,
    stream: Box<dyn Stream>,
}

fn failure(address: &str, cause: impl std::fmt::Display) -> Failure {
    Failure::new(format!("{address}: {cause}"), "`redis-cli --cluster check` says how the nodes stand")
}

impl Remote {
    /// `address` is a host, a colon and a port.
    pub fn connect(address: &str, access: &Access) -> Result<Self, Failure> {
        let open = || -> io::Result<Box<dyn Stream>> {
            let (host, port) = address.rsplit_once(':').ok_or_else(|| io::Error::other("write it as HOST:PORT"))?;
            let socket = TcpStream::connect((host.trim_matches(['[', ']']), port.parse().map_err(io::Error::other)?))?;
            socket.set_read_timeout(Some(PATIENCE))?;
            let Some(config) = access.tls.clone() else { return Ok(Box::new(socket)) };
            let connection =
                ClientConnection::new(config, socket.peer_addr()?.ip().into()).map_err(io::Error::other)?;
            Ok(Box::new(StreamOwned::new(connection, socket)))
        };
        let mut remote = Self { address: address.into(), stream: open().map_err(|error| failure(address, error))? };
        if !access.login.is_empty() {
            remote.call(&["AUTH"].into_iter().chain(access.login.iter().map(String::as_str)).collect::<Vec<_>>())?;
        }
        Ok(remote)
    }

    /// An error reply is the `Err`.
    fn call(&mut self, words: &[&str]) -> Result<Value, Failure> {
        let request = words
            .iter()
            .fold(format!("*{}\r\n", words.len()), |all, word| all + &format!("${}\r\n{word}\r\n", word.len()));
        self.stream
            .write_all(request.as_bytes())
            .and_then(|()| self.stream.flush())
            .map_err(|error| failure(&self.address, error))?;
        let (mut reply, mut landing) = (Vec::new(), vec![0; 256 << 10]);
        loop {
            match self.stream.read(&mut landing).map_err(|error| failure(&self.address, error))? {
                0 => return Err(failure(&self.address, "it has closed the connection")),
                len => reply.extend_from_slice(&landing[..len]),
            }
            match Value::read(&mut &reply[..]) {
                Some(Value::Error(message)) => return Err(failure(&self.address, message.escape_debug())),
                Some(value) => return Ok(value),
                None => {}
            }
        }
    }

    /// For a command whose words have no spaces.
    pub fn run(&mut self, line: &str) -> Result<Value, Failure> {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    pub fn text(&mut self, line: &str) -> Result<String, Failure> {
        self.run(line).map(|reply| text_of(&reply))
    }
}

pub fn text_of(value: &Value) -> String {
    value.as_integer().map_or_else(
        || String::from_utf8_lossy(value.as_bytes().unwrap_or_default()).into(),
        |number| number.to_string(),
    )
}
