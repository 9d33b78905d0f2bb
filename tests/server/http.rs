//! A client for `metrics-port`.

use almandine_harness::{Client, Server};

/// All that the server's second port says to these bytes.
pub fn exchange(server: &Server, request: &str) -> String {
    let mut client = Client::connect(server.second_address()).unwrap();
    client.send_raw(request.as_bytes()).unwrap();
    String::from_utf8(client.receive_until_closed().unwrap()).unwrap()
}

/// The status and the body.
pub fn get(server: &Server, path: &str) -> (u16, String) {
    let response = exchange(server, &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
    (head[9..12].parse().unwrap(), body.into())
}
