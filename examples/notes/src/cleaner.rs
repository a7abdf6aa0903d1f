//! Deletes old notes each night.

use std::time::UNIX_EPOCH;

use sqlx::PgPool;
use weavelet::{Lease, Local, Result, Schedule};

const CLEAN: &str =
    "WITH old AS (DELETE FROM notes WHERE written < now() - interval '1 year' RETURNING id)
    INSERT INTO cleanings SELECT to_timestamp($1), $2, count(*) FROM old";

#[weavelet::interface]
pub(crate) trait Cleaner {}

pub(crate) struct Nightly {
    pool: Local<PgPool>,
    lease: Lease,
    nightly: Schedule,
}

impl Cleaner for Nightly {}

#[weavelet::component(Cleaner, singleton, failover)]
impl Nightly {
    async fn start(
        pool: Local<PgPool>,
        lease: Lease,
        #[weavelet(cron = "0 3 * * * Europe/Berlin")] nightly: Schedule,
    ) -> Result<Self> {
        Ok(Self { pool, lease, nightly })
    }

    async fn run(&self) -> Result<()> {
        while let Some(due) = self.nightly.next().await {
            let due = due.duration_since(UNIX_EPOCH)?.as_secs_f64();
            let clean = sqlx::query(CLEAN).bind(due).bind(self.lease.term().map(u64::cast_signed));
            if let Err(error) = clean.execute(&*self.pool).await {
                tracing::error!(%error, "cannot delete old notes");
                self.nightly.fail();
            }
        }
        Ok(())
    }
}
