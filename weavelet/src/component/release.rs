//! A way to wait for the end of a release's trial.

use std::sync::Arc;

use futures_util::future::BoxFuture;

/// The release that a component belongs to. It is cheap to clone.
///
/// A new release runs beside the old one before it is committed, and may be turned away. A worker that
/// takes jobs from a queue should take none until then:
///
/// ```
/// # async fn take_a_job() {}
/// async fn run(release: weavelet::Release, shutdown: weavelet::Shutdown) {
///     while shutdown.unless_requested(release.committed()).await.is_some() {
///         take_a_job().await;
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Release(pub(crate) Arc<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>);

impl Release {
    /// Waits until this release has been committed, and for ever once another has replaced it.
    ///
    /// It waits only on hosts of `weaver deploy` or Ansible. On Kubernetes a pod does not know of its trial.
    pub async fn committed(&self) {
        self.0().await;
    }
}

impl std::fmt::Debug for Release {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Release")
    }
}
