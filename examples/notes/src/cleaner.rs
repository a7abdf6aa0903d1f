//! Deletes old notes each night.

use sqlx::PgPool;
use weavelet::{Local, Result, Schedule};

#[weavelet::interface]
pub(crate) trait Cleaner {}

pub(crate) struct Nightly {
    pool: Local<PgPool>,
    nightly: Schedule,
}

impl Cleaner for Nightly {}

#[weavelet::component(Cleaner, singleton)]
impl Nightly {
    async fn start(
        pool: Local<PgPool>,
        #[weavelet(cron = "0 3 * * * Europe/Berlin")] nightly: Schedule,
    ) -> Result<Self> {
        Ok(Self { pool, nightly })
    }

    async fn run(&self) -> Result<()> {
        while self.nightly.next().await.is_some() {
            let delete = sqlx::query("DELETE FROM notes WHERE written < now() - interval '1 year'");
            match delete.execute(&*self.pool).await {
                Ok(done) => tracing::info!(notes = done.rows_affected(), "deleted old notes"),
                Err(error) => tracing::error!(%error, "cannot delete old notes"),
            }
        }
        Ok(())
    }
}
