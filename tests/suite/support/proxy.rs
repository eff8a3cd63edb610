//! A SOCKS5 and HTTP proxy that knows a few made-up names, and reaches nothing else.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

pub struct Proxy {
    pub address: String,
}

impl Proxy {
    /// Each route is a `name:port`, and the address that it leads to.
    pub fn start(routes: &[(&str, &str)]) -> Proxy {
        let own = |(name, address): &(&str, &str)| (name.to_string(), address.to_string());
        let routes: Arc<HashMap<String, String>> = Arc::new(routes.iter().map(own).collect());
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let routes = routes.clone();
                thread::spawn(move || relay(client, &routes));
            }
        });
        Proxy { address }
    }
}

fn take(client: &mut TcpStream, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    client.read_exact(&mut bytes).map(|()| bytes)
}

/// The target, and what tells the client that it has been reached.
fn handshake(client: &mut TcpStream) -> io::Result<(String, &'static [u8])> {
    let mut request = take(client, 2)?;
    if request[0] != 5 {
        while !request.ends_with(b"\r\n\r\n") {
            request.extend(take(client, 1)?);
        }
        let target = String::from_utf8_lossy(&request)
            .split(' ')
            .nth(1)
            .unwrap()
            .to_owned();
        return Ok((target, b"HTTP/1.1 200 OK\r\n\r\n"));
    }
    take(client, request[1].into())?;
    client.write_all(&[5, 0])?;
    let head = take(client, 5)?;
    let name = take(client, head[4].into())?;
    let port = u16::from_be_bytes(take(client, 2)?.try_into().unwrap());
    let target = format!("{}:{port}", String::from_utf8_lossy(&name));
    Ok((target, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]))
}

fn relay(mut client: TcpStream, routes: &HashMap<String, String>) -> io::Result<()> {
    let (target, success) = handshake(&mut client)?;
    let mut server = TcpStream::connect(routes.get(&target).ok_or(io::ErrorKind::NotFound)?)?;
    client.write_all(success)?;
    let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
    thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
    io::copy(&mut server, &mut client)?;
    client.shutdown(Shutdown::Both)
}
