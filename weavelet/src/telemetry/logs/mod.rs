//! Logging with `tracing`.
//!
//! Use `tracing`'s macros as anywhere. Each event gets the app, deployment, node, component, source
//! line and trace id. `RUST_LOG` filters them (the default is `info`), and `WEAVER_LOG_FORMAT` is
//! `text`, `json` or `journald`; the default is `journald` under systemd and otherwise `text`.
//!
//! Events are written by a thread of their own. If their reader stalls, they are dropped and
//! counted, and no call waits. Panics are logged too, in place of the panic hook.
//!
//! An app may set a subscriber of its own before [`App::run`](crate::App::run), and then keeps its
//! panic hook as well. With [`layer`] in it, `weaver logs` still works:
//!
//! ```
//! use tracing_subscriber::prelude::*;
//!
//! tracing_subscriber::registry()
//!     .with(tracing_subscriber::filter::LevelFilter::INFO)
//!     .with(weavelet::logs::layer().without_output())
//!     .with(tracing_subscriber::fmt::layer())
//!     .init();
//! ```

mod filter;
mod journald;
mod layer;
mod output;
mod sink;
mod stdout;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing_subscriber::prelude::*;
use weavelet_wire::operator::control::Page;
use weavelet_wire::operator::telemetry::LogEntry;

use crate::base::context::Origin;
use crate::base::error::panic_message;

pub(crate) use filter::{change_filter, filter};
pub use layer::LogLayer;
pub(crate) use sink::{LogSource, Sink};

static HAS_LAYER: AtomicBool = AtomicBool::new(false);
static MISSING: OnceLock<&str> = OnceLock::new();
static PROCESS: LazyLock<Arc<Sink>> = LazyLock::new(|| Arc::new(Sink::new(2 << 20)));

/// The layer that labels events, keeps the recent ones for `weaver logs`, and writes them out.
pub fn layer() -> LogLayer {
    HAS_LAYER.store(true, Relaxed);
    LogLayer::new(process_sink())
}

pub(crate) fn process_sink() -> Arc<Sink> {
    Arc::clone(&PROCESS)
}

/// Sets the process's subscriber, unless the app has. Only then is stdout kept, since the app's own
/// subscriber is likely to write there.
pub(crate) fn install(node: &'static Origin, keeps_stdout: bool) {
    PROCESS.set_node(node);
    if !tracing::dispatcher::has_been_set() {
        // This fails only in its last step, which is to take the entries of the `log` crate.
        if tracing_subscriber::registry()
            .with(filter::changeable())
            .with(layer())
            .try_init()
            .is_err()
        {
            let missing = MISSING.get_or_init(|| {
                "the app has set a logger of its own, such as `env_logger`, so what it writes with `log` is missing from `weaver logs`; remove that logger, since Weaver takes such entries too"
            });
            tracing::warn!("{missing}");
        }
        log_panics();
        if keeps_stdout && let Err(error) = stdout::capture(node) {
            tracing::warn!("what the app prints is missing from `weaver logs`: {error}");
        }
    } else if !HAS_LAYER.load(Relaxed) {
        let missing = MISSING.get_or_init(|| {
            "the app has set a `tracing` subscriber of its own, so its entries are missing from `weaver logs`, and its spans from traces; remove it, or add `weavelet::logs::layer().without_output()` to it"
        });
        // That subscriber's filter might drop a warning.
        output::write_line(format!("warning: {missing}"));
    }
}

/// Waits a few seconds for all output to be written. The process is about to end, or its node has.
pub(crate) fn flush() {
    stdout::release();
    output::flush();
}

/// Why some of the app's entries are not kept, and the remedy.
pub(crate) fn missing() -> Option<String> {
    MISSING.get().map(|&missing| missing.to_owned())
}

/// The standard hook writes to stderr itself, and so would hold up a call if nothing reads that.
fn log_panics() {
    let standard = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !tracing::enabled!(target: "panic", tracing::Level::ERROR) {
            return standard(panic);
        }
        let backtrace =
            Some(Backtrace::capture()).filter(|b| b.status() == BacktraceStatus::Captured);
        tracing::error!(
            target: "panic",
            at = panic.location().map(tracing::field::display),
            backtrace = backtrace.map(tracing::field::display),
            "panicked: {}",
            panic_message(panic.payload())
        );
        // The process may be about to end.
        if cfg!(panic = "abort") || std::thread::current().name() == Some("main") {
            flush();
        }
    }));
}

/// Logs what an operator has done. No filter holds it back, since the operator can change those.
pub(crate) fn audit(what: std::fmt::Arguments<'_>, from: SocketAddr) {
    // Under the test kit, no node has the process to itself.
    let Some(node) = PROCESS.node() else { return };
    let origin = [&*node.app, &*node.deployment, &*node.node];
    let mut entry = LogEntry::printed(&format!("the operator {what}"), "audit", origin);
    entry.attrs.insert("from".to_owned(), from.to_string());
    entry.system = true;
    output::write(entry.clone());
    PROCESS.push(entry);
}

pub(crate) fn recent(from: u64) -> Page<LogEntry> {
    PROCESS.page(from)
}

/// Warns of something that others can make happen without end: once a minute for each message, and
/// for no more than 64 messages in that time.
pub(crate) fn warn_once(message: String, from: Option<SocketAddr>) {
    static SAID: LazyLock<Mutex<HashMap<String, Instant>>> = LazyLock::new(Mutex::default);
    let mut said = SAID.lock();
    said.retain(|_, when| when.elapsed() < Duration::from_secs(60));
    if said.len() < 64 && !said.contains_key(&message) {
        said.insert(message.clone(), Instant::now());
        drop(said);
        tracing::warn!(from = from.map(tracing::field::display), "{message}");
    }
}
