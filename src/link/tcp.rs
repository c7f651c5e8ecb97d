//! Serial device servers in raw TCP mode.

use super::{Connector, Link, os};
use crate::text::quote;
use crate::{Error, ErrorKind, Result};
use socket2::{SockRef, TcpKeepalive};
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Connects to `HOST:PORT`.
pub(crate) fn connector(server: &str) -> Result<Connector> {
    let parts = server.rsplit_once(':').filter(|(host, _)| !host.is_empty());
    if !parts.is_some_and(|(_, port)| port.parse::<u16>().is_ok_and(|port| port > 0)) {
        return Err(Error::argument(format!("{} is not HOST:PORT", quote(server))));
    }
    let server = server.to_owned();
    Ok(Box::new(move || connect(&server)))
}

fn connect(server: &str) -> Result<Arc<dyn Link>> {
    let not_found = |message| Error::new(ErrorKind::NotFound, message);
    let addresses = server
        .to_socket_addrs()
        .map_err(|error| not_found(format!("cannot find the host: {error}")))?;
    let mut failure = not_found("the host has no address".into());
    for address in addresses.take(4) {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Ok(stream) => {
                return Ok(Arc::new(Raw { socket: from_stream(stream)?, is_new: true.into() }));
            }
            Err(error) => {
                failure = not_found(format!("cannot connect: {error}; is the server running?"));
            }
        }
    }
    Err(failure)
}

/// Refuses a telnet port, which would change the bytes that pass through it.
struct Raw {
    socket: Arc<dyn Link>,
    is_new: AtomicBool,
}

/// Whether a server starts by offering or asking for one of telnet's usual options.
fn negotiates(bytes: &[u8]) -> bool {
    match bytes {
        [0xFF, 0xFB | 0xFD, 0 | 1 | 3 | 24 | 31 | 34 | 44, rest @ ..] => {
            matches!(rest, [] | [0xFF] | [0xFF, 0xFA..=0xFE, ..] | [b'\r', b'\n', ..])
        }
        _ => false,
    }
}

impl Link for Raw {
    fn read(&self, buffer: &mut [u8], timeout: Option<Duration>) -> io::Result<usize> {
        let count = self.socket.read(buffer, timeout)?;
        if count > 0 && self.is_new.load(Relaxed) {
            self.is_new.store(false, Relaxed);
            if negotiates(&buffer[..count]) {
                let advice = "this port speaks telnet; set it to raw TCP on the server, as with \
                              ser2net's `accepter: tcp,PORT`";
                return Err(io::Error::other(advice));
            }
        }
        Ok(count)
    }

    fn write(&self, bytes: &[u8], timeout: Duration) -> io::Result<usize> {
        self.socket.write(bytes, timeout)
    }

    fn shut(&self) {
        self.socket.shut();
    }

    fn set_baud(&self, _baud: u32) -> Result<()> {
        Err(no_baud())
    }

    fn has_baud(&self) -> bool {
        false
    }
}

/// Makes a link of a connected socket.
pub(crate) fn from_stream(stream: TcpStream) -> Result<Arc<dyn Link>> {
    // A server that loses power sends no FIN, so only probes can show that it is gone.
    let second = Duration::from_secs(1);
    let keepalive = TcpKeepalive::new().with_time(2 * second).with_interval(second);
    // Probes pause while data is unacknowledged, and retransmission alone takes many minutes.
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(10 * second));
    SockRef::from(&stream)
        .set_tcp_keepalive(&keepalive)
        .and_then(|()| stream.set_nodelay(true))
        .and_then(|()| os::socket_link(stream))
        .map_err(|error| Error::io("cannot set the socket up", &error))
}

/// The answer of a socket to `Link::set_baud`.
pub(super) fn no_baud() -> Error {
    Error::new(ErrorKind::Unsupported, "the baud rate of a tcp: link is set on its server")
}
