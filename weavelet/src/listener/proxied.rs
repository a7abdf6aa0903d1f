//! The header of the PROXY protocol, with which a balancer tells who its client is.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// No header is shorter than `PROXY UNKNOWN` and its line end.
const SHORTEST: usize = 15;
const LONGEST_LINE: usize = 107;

/// Reads a header of version 1 or 2, and not a byte more. Gives `None` for a connection that the balancer
/// has made for itself. The caller bounds the time.
pub(super) async fn read_header(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let mut bytes = vec![0; SHORTEST];
    stream.read_exact(&mut bytes).await?;
    if bytes.starts_with(v2::PROTOCOL_PREFIX) {
        bytes.push(stream.read_u8().await?);
        let len = u16::from_be_bytes([bytes[14], bytes[15]]);
        stream.take(len.into()).read_to_end(&mut bytes).await?;
        let header = v2::Header::try_from(&bytes[..]).map_err(|_| no_header())?;
        return Ok(match header.addresses {
            _ if header.command == v2::Command::Local => None,
            v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
        });
    }
    while bytes.starts_with(b"PROXY ") && !bytes.ends_with(b"\n") && bytes.len() < LONGEST_LINE {
        bytes.push(stream.read_u8().await?);
    }
    Ok(match v1::Header::try_from(&bytes[..]).map_err(|_| no_header())?.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

fn no_header() -> io::Error {
    let cause = "it is listed in `proxy_protocol`, but has sent no valid header of that protocol";
    io::Error::new(io::ErrorKind::InvalidData, cause)
}
