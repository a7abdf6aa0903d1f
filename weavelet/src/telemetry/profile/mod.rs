//! Profiles on request. Each kind is a cargo feature, being slow to build.

#[cfg(feature = "profile")]
mod cpu;
#[cfg(feature = "heap-profile")]
mod heap;

use weavelet_wire::operator::control::Stack;

/// Samples the CPU for `cpu_millis`, or without that, shows what holds the heap.
pub(crate) async fn take(cpu_millis: Option<u64>) -> Result<Vec<Stack>, String> {
    match cpu_millis {
        #[cfg(feature = "profile")]
        Some(millis) => cpu::take(millis).await,
        #[cfg(feature = "heap-profile")]
        None => heap::take().await,
        #[allow(unreachable_patterns, reason = "with both features")]
        _ => {
            let feature = if cpu_millis.is_some() { "profile" } else { "heap-profile" };
            Err(format!(
                "the app was built without such profiles; run `cargo add weavelet --features {feature}`, and deploy again"
            ))
        }
    }
}
