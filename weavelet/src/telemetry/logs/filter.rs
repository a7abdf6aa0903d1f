//! Which entries are kept: what `RUST_LOG` says, and for a time what `weaver log-level` adds.

use std::sync::OnceLock;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use tracing_subscriber::filter::EnvFilter;
use tracing_subscriber::{Registry, reload};

static HANDLE: OnceLock<reload::Handle<EnvFilter, Registry>> = OnceLock::new();
static RETURN: Mutex<Option<AbortOnDropHandle<()>>> = Mutex::new(None);

fn directives() -> String {
    // Left to itself, `EnvFilter` turns off every target that is not named, and takes a misspelt
    // level for a target. A node would then fail without a word. A later level replaces this one.
    match std::env::var("RUST_LOG").unwrap_or_default().trim() {
        "" => "info".to_owned(),
        directives => format!("warn,{directives}"),
    }
}

pub(crate) fn filter() -> EnvFilter {
    EnvFilter::new(directives())
}

/// The same, for the process's own subscriber.
pub(super) fn changeable() -> reload::Layer<EnvFilter, Registry> {
    let (layer, handle) = reload::Layer::new(filter());
    HANDLE.get_or_init(|| handle);
    layer
}

/// Lays `more` over the process's own directives for `time`, in place of any earlier change.
pub(crate) fn change_filter(more: &str, time: Duration) -> Result<(), String> {
    let handle = HANDLE.get().ok_or(
        "the app has set a `tracing` subscriber of its own, whose filter Weaver cannot change",
    )?;
    EnvFilter::try_new(more).map_err(|error| {
        format!("`{more}` is not a filter: {error}; write it like `debug` or `shop::cart=trace`")
    })?;
    let mut pending = RETURN.lock();
    tracing::warn!("the log filter has `{more}` added for {}", humantime::format_duration(time));
    handle
        .reload(EnvFilter::new(format!("{},{more}", directives())))
        .map_err(|error| error.to_string())?;
    let change_back = async move {
        tokio::time::sleep(time).await;
        if handle.reload(filter()).is_ok() {
            tracing::warn!("the log filter is as it was");
        }
    };
    *pending = Some(AbortOnDropHandle::new(tokio::spawn(change_back.boxed())));
    Ok(())
}
