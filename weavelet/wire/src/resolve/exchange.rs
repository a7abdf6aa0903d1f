//! Carries one question to one name server: over UDP, and again over TCP if the reply does not fit.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use super::question::{LARGEST_DATAGRAM, Question, Reply};

/// A datagram may be lost, so the question is sent again this often.
const RESEND: Duration = Duration::from_millis(350);

/// The caller bounds the time.
pub(super) async fn exchange(server: SocketAddr, question: &Question) -> io::Result<Reply> {
    let message = question.write()?;
    match over_udp(server, question, &message).await? {
        Reply::Truncated => over_tcp(server, question, &message).await,
        reply => Ok(reply),
    }
}

async fn over_udp(server: SocketAddr, question: &Question, message: &[u8]) -> io::Result<Reply> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    // A new socket has a new random port, and once connected it hears the server alone.
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(server).await?;
    // Some servers send more than they were asked to.
    let mut buffer = vec![0; 4 * usize::from(LARGEST_DATAGRAM)];
    loop {
        unless_refused(socket.send(message).await)?;
        let reply = async {
            loop {
                let len = unless_refused(socket.recv(&mut buffer).await)?;
                if let Some(reply) = question.read(&buffer[..len]) {
                    return Ok(reply);
                }
            }
        };
        if let Ok(reply) = tokio::time::timeout(RESEND, reply).await {
            return reply;
        }
    }
}

/// A closed port counts as a lost datagram, since its server may only be restarting.
fn unless_refused(carried: io::Result<usize>) -> io::Result<usize> {
    carried.or_else(|error| match error.kind() {
        io::ErrorKind::ConnectionRefused => Ok(0),
        _ => Err(error),
    })
}

async fn over_tcp(server: SocketAddr, question: &Question, message: &[u8]) -> io::Result<Reply> {
    let mut socket = TcpStream::connect(server).await?;
    let len = u16::try_from(message.len()).map_err(io::Error::other)?;
    socket.write_all(&[&len.to_be_bytes(), message].concat()).await?;
    let mut reply = vec![0; socket.read_u16().await?.into()];
    socket.read_exact(&mut reply).await?;
    question.read(&reply).ok_or_else(|| io::Error::other("its reply cannot be read"))
}

#[cfg(test)]
mod tests {
    use simple_dns::{Name, TYPE};

    use super::*;

    #[tokio::test]
    async fn a_closed_port_is_asked_again() {
        // To everyone but itself, the port of this socket is closed.
        let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = server.local_addr().unwrap();
        server.connect(address).await.unwrap();
        let question = Question::new(Name::new("web.test").unwrap(), TYPE::A).unwrap();
        let outcome = tokio::time::timeout(2 * RESEND, exchange(address, &question)).await;
        assert!(outcome.is_err(), "{outcome:?}");
    }
}
