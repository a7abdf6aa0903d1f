//! Plain TCP through a relay, with each end in a new process, as the nodes are.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use anyhow::Result;
use harness::{Line, Relay, Site};
use serde::{Deserialize, Serialize};

use super::{FAR_BYTES, FAR_TRANSFERS};
use crate::role::Role;

#[derive(Serialize, Deserialize)]
pub(crate) enum TcpRole {
    Receiver { address: String },
    Sender { address: String },
}

impl Role for TcpRole {
    const VARIABLE: &str = "BENCH_TCP_ROLE";
}

/// For each transfer, the seconds that it takes to make the bytes, send them, keep them at the other
/// end, and hear so.
pub(super) fn transfers(line: Line) -> Result<Vec<f64>> {
    let site = Site::empty();
    let receiver = TcpRole::Receiver { address: site.address("far") }.spawn(&site, None)?;
    receiver.wait_for(" ready ");
    let relay = Relay::start(line, &[site.address("far")]);
    let sender = TcpRole::Sender { address: relay.address() }.spawn(&site, None)?;
    Ok(serde_json::from_str(&sender.wait().ok())?)
}

pub(crate) fn play(role: TcpRole) -> Result<()> {
    match role {
        TcpRole::Receiver { address } => {
            let listener = TcpListener::bind(address)?;
            println!(" ready ");
            let (mut socket, _) = listener.accept()?;
            for _ in 0..FAR_TRANSFERS {
                socket.read_exact(&mut vec![0; FAR_BYTES])?;
                socket.write_all(&[1])?;
            }
        }
        TcpRole::Sender { address } => {
            let (mut socket, mut seconds) = (TcpStream::connect(address)?, Vec::new());
            socket.set_nodelay(true)?;
            for _ in 0..FAR_TRANSFERS {
                let start = Instant::now();
                socket.write_all(&vec![7; FAR_BYTES])?;
                socket.read_exact(&mut [0])?;
                seconds.push(start.elapsed().as_secs_f64());
            }
            println!("{}", serde_json::to_string(&seconds)?);
        }
    }
    Ok(())
}
