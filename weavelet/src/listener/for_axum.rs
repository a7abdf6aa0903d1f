//! Lets `axum::serve` take a [`Listener`].

use std::io;
use std::net::SocketAddr;

use super::follow::Speaks;
use super::{Connection, Listener};

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        match self.next_connection(Speaks::Http).await {
            Some(accepted) => accepted,
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(Self::local_addr(self))
    }
}
