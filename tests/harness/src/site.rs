//! A directory of files for `weaver`, with ports from the system.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::{Output, Process};

/// A port that only those who ask for it by number can have: it is bound, but not listening.
pub struct Port(Socket);

impl Port {
    /// Takes a free one.
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into()).unwrap();
        Self(socket)
    }

    /// Its number.
    pub fn number(&self) -> u16 {
        self.0.local_addr().unwrap().as_socket().unwrap().port()
    }
}

/// A temporary directory in which commands run.
pub struct Site {
    dir: tempfile::TempDir,
    ports: Mutex<HashMap<String, Port>>,
}

impl Site {
    /// With nothing in it.
    pub fn empty() -> Self {
        Self::within(std::env::temp_dir())
    }

    /// With nothing in it, below `parent`.
    pub fn within(parent: impl AsRef<Path>) -> Self {
        Self {
            dir: tempfile::Builder::new().prefix("weaver é ").tempdir_in(parent).unwrap(),
            ports: Mutex::default(),
        }
    }

    /// With a `weaver.toml` that names `binary` and goes on with `config`, and a `topology.toml`.
    pub fn new(binary: &str, config: &str, topology: &str) -> Self {
        let site = Self::empty();
        site.config("weaver.toml", &crate::binary(binary), config);
        site.write("topology.toml", topology);
        site
    }

    /// Writes a `weaver.toml`.
    pub fn config(&self, name: &str, binary: &Path, rest: &str) {
        self.write(name, &format!("[serviceweaver]\nbinary = {:?}\n{rest}\n", binary.display()));
    }

    /// The path of a file in it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The port called `name`.
    pub fn port(&self, name: &str) -> u16 {
        self.ports.lock().entry(name.to_owned()).or_insert_with(Port::reserve).number()
    }

    /// The port called `name`, on loopback.
    pub fn address(&self, name: &str) -> String {
        format!("127.0.0.1:{}", self.port(name))
    }

    /// Writes a file, in which `<name>` stands for the port called `name`.
    pub fn write(&self, name: &str, text: &str) {
        let mut parts = text.split('<');
        let mut filled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            filled += &part.split_once('>').map_or_else(
                || format!("<{part}"),
                |(port, rest)| format!("{}{rest}", self.port(port)),
            );
        }
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), filled).unwrap();
    }

    /// The text of a file; empty if there is none.
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// A program to run here, with its state kept here too.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.dir.path())
            .env("WEAVER_STATE_DIR", self.path("state"))
            .env("XDG_STATE_HOME", self.path("xdg"));
        for name in ["RUST_LOG", "RUST_BACKTRACE", "CARGO_TARGET_DIR"] {
            command.env_remove(name);
        }
        command
    }

    /// `weaver`, with arguments that are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = self.program(crate::binary("weaver"));
        command.args(args.split_whitespace());
        command
    }

    /// Runs `weaver` to its end.
    pub fn weaver(&self, args: &str) -> Output {
        Output::of(&mut self.command(args))
    }

    /// Starts `weaver`.
    pub fn spawn(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Starts a node, and does not wait for it.
    pub fn exec(&self, node: &str) -> Process {
        self.spawn(&format!("exec weaver.toml topology.toml {node}"))
    }

    /// Starts nodes, and waits until each is ready.
    #[track_caller]
    pub fn start<const N: usize>(&self, nodes: [&str; N]) -> [Process; N] {
        let processes = nodes.map(|node| self.exec(node));
        for process in &processes {
            process.wait_for(" ready ");
        }
        processes
    }

    /// Waits until all nodes are ready and reach their peers.
    #[track_caller]
    pub fn settle(&self) {
        self.weaver("status topology.toml --wait 50s").ok();
    }

    /// Gets `path` from the listener on the port called `web`.
    #[track_caller]
    pub fn get(&self, path: &str) -> crate::http::Response {
        crate::http::get(self.address("web"), path).unwrap()
    }
}
