//! Works off the jobs that are stored with new notes. Any number of replicas share them.

use std::time::Duration;

use sqlx::PgPool;
use weavelet::{Local, Release, Result, Shutdown};

/// Taking a job only puts it off. So if its worker fails, dies or freezes, it comes due again, later each time.
const TAKE: &str = "UPDATE jobs
    SET attempts = attempts + 1, due = now() + interval '10 seconds' * 2 ^ least(attempts, 8)
    WHERE note = (SELECT note FROM jobs WHERE due <= now() ORDER BY due LIMIT 1 FOR UPDATE SKIP LOCKED)
    RETURNING note, (SELECT text FROM notes WHERE id = note)";
const FINISH: &str =
    "WITH done AS (DELETE FROM jobs WHERE note = $1) UPDATE notes SET words = $2 WHERE id = $1";

#[weavelet::interface]
pub(crate) trait Indexer {}

pub(crate) struct Worker {
    pool: Local<PgPool>,
    release: Release,
}

impl Indexer for Worker {}

#[weavelet::component(Indexer)]
impl Worker {
    async fn start(pool: Local<PgPool>, release: Release) -> Result<Self> {
        Ok(Self { pool, release })
    }

    async fn run(&self, shutdown: Shutdown) -> Result<()> {
        while shutdown.unless_requested(self.release.committed()).await.is_some() {
            let worked =
                self.work().await.inspect_err(|error| tracing::warn!(%error, "a job has failed"));
            if !matches!(worked, Ok(true)) {
                shutdown.unless_requested(tokio::time::sleep(Duration::from_secs(1))).await;
            }
        }
        Ok(())
    }

    /// Does one job, if any is due. A job may be done twice, so that must be harmless.
    async fn work(&self) -> sqlx::Result<bool> {
        let job: Option<(i64, String)> = sqlx::query_as(TAKE).fetch_optional(&*self.pool).await?;
        let Some((note, text)) = job else { return Ok(false) };
        let words = text.split_whitespace().count() as i32;
        sqlx::query(FINISH).bind(note).bind(words).execute(&*self.pool).await?;
        Ok(true)
    }
}
